import json
import shutil
import sqlite3
import struct
import zlib
from contextlib import closing
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from tests.encoders import picture, save_text_encoder
from torchlvs.embed import embed_images, embed_texts, text_network
from torchlvs.embed.encoder import Encoder
from torchlvs.embed.text_settings import read_settings

TEXTS = ["good shoe", "", "awful late broken parcel", "good shoe", "x " * 5000, "bad \ud800"]
pytestmark = pytest.mark.filterwarnings("ignore:Texts that were cut")


def test_the_encoders_prompt_is_used(bert, tmp_path):
    expected = embed_texts(["query: good"], bert)
    torch.testing.assert_close(embed_texts(["good"], bert, prefix="query: "), expected)
    e5 = shutil.copytree(bert, tmp_path / "e5-small-v2")
    torch.testing.assert_close(embed_texts(["good"], e5), expected)
    prompted = shutil.copytree(bert, tmp_path / "prompted")
    settings = {"prompts": {"a": "bad ", "b": "query: "}, "default_prompt_name": "b"}
    (prompted / "config_sentence_transformers.json").write_text(json.dumps(settings))
    torch.testing.assert_close(embed_texts(["good"], prompted), expected)


def test_an_interrupted_run_goes_on_and_a_finished_one_loads_no_model(bert, monkeypatch):
    many = [f"parcel {number}" for number in range(400)]
    pool, sizes = text_network._pool, []

    def stop_at_the_second_batch(states, *arguments):
        sizes.append(len(states))
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return pool(states, *arguments)

    monkeypatch.setattr(text_network, "_pool", stop_at_the_second_batch)
    with pytest.raises(KeyboardInterrupt):
        embed_texts(many, bert)
    embeddings = embed_texts(many, bert)
    assert sum(sizes) - sizes[1] == len(many)
    torch.testing.assert_close(embeddings, embed_texts(many, bert, cache=False))
    monkeypatch.delattr(Encoder, "load")
    assert torch.equal(embed_texts(many[::-1], bert), embeddings.flip(0))


def test_a_changed_encoder_does_not_get_the_old_embeddings(tmp_path):
    first = embed_texts(["good"], save_text_encoder(tmp_path / "model"))
    assert not torch.allclose(
        first, embed_texts(["good"], save_text_encoder(tmp_path / "model", 1))
    )


def test_cut_texts_are_counted_also_from_the_cache(bert, recwarn):
    start = "good " * 46  # with two special tokens, just as much as is read
    embed_texts([start], bert)
    assert not recwarn
    texts = [start, start + "shoe", start + "parcel", *["bad " * 60] * 2, " " * 20_000 + "good"]
    for _ in range(2):
        with pytest.warns(UserWarning, match="limit: 5. Of those, 2 differ only after"):
            embed_texts(texts, bert)


def test_a_renamed_e5_is_warned_of(bert, tmp_path, recwarn):
    folder = shutil.copytree(bert, tmp_path / "mine")
    config = {**json.loads((bert / "config.json").read_text()), "num_hidden_layers": 12}
    read_settings(Encoder(folder), None)
    (folder / "config.json").write_text(json.dumps({**config, "hidden_size": 384}))
    read_settings(Encoder(folder), "")
    assert not recwarn
    for unsure in (folder, shutil.copytree(bert, tmp_path / "e5-small-or-not/other")):
        with pytest.warns(UserWarning, match="may be an E5"):
            assert read_settings(Encoder(unsure), None).prefix == ""


@pytest.mark.filterwarnings("ignore:The hub was not reached")
def test_the_weights_are_those_of_the_commit_that_the_cache_names(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    model = tmp_path / "models--some--model"
    for folder in ("refs", "snapshots"):
        (model / folder).mkdir(parents=True)
    old, new = (save_text_encoder(model / "snapshots" / (f"{at}" * 40), at) for at in (0, 1))
    (model / "refs/main").write_text(old.name)
    found = Encoder("some/model")
    (model / "refs/main").write_text(new.name)  # what asking the hub for its newest commit does
    assert torch.equal(embed_texts(["good"], found), embed_texts(["good"], old))
    assert torch.equal(embed_texts(["good"], "some/model"), embed_texts(["good"], new))


def test_a_cache_of_the_first_version_is_not_read(bert, cache):
    expected = embed_texts(["good"], bert)
    (file,) = cache.iterdir()
    with closing(sqlite3.connect(file)) as database, database:
        database.execute("UPDATE embeddings SET vector = zeroblob(length(vector))")
    assert not embed_texts(["good"], bert).any()
    file.rename(cache / f"embeddings-v1-{file.name.split('-')[-1]}")
    assert torch.equal(embed_texts(["good"], bert), expected)


def test_a_damaged_cache_costs_only_time(bert, cache):
    first = embed_texts(TEXTS, bert)
    next(cache.iterdir()).write_bytes(b"not a database" * 100)
    with pytest.warns(UserWarning, match="Delete it"):
        assert torch.equal(embed_texts(TEXTS, bert), first)


def test_code_that_comes_with_a_model_is_not_run(bert, tmp_path):
    folder = shutil.copytree(bert, tmp_path / "model")
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = {"model_type": "own", "auto_map": {"AutoConfig": "own.C", "AutoModel": "own.M"}}
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match="never runs"):
        embed_texts(["good"], folder)
    assert not (tmp_path / "ran").exists()


def test_mistakes_are_explained(bert, vit, tmp_path):
    for call, message in [
        (lambda: embed_texts("good", bert), "one string"),
        (lambda: embed_texts(["good", None], bert), "row 1"),
        (lambda: embed_texts(pd.DataFrame({"text": ["good"]}), bert), "one column"),
        (lambda: embed_texts({"text": ["good"]}, bert), "one column"),
        (lambda: embed_images(pd.DataFrame({"path": ["a.png"]}), vit), "one column"),
        (lambda: embed_images(np.array(picture(0)), vit), "Pass a list"),
        (lambda: embed_images([picture(0)], vit, value_range=(1, 1)), "the lesser first"),
        (lambda: embed_texts([], bert), "empty"),
        (lambda: embed_texts(["good"], tmp_path / "absent"), "not a folder"),
        (lambda: embed_texts(["good"], tmp_path), "no config.json"),
        (lambda: embed_texts(["good"], vit), "does not read text"),
        (lambda: embed_images([picture(0)], bert), "does not read images"),
        (lambda: embed_images(tmp_path, vit), "Pass a list"),
        (lambda: embed_images(np.zeros((2, 8, 8, 3)), vit), "uint8"),
    ]:
        with pytest.raises((TypeError, ValueError, OSError), match=message):
            call()


@pytest.mark.parametrize("size", [None, 16])
def test_every_form_of_an_image_gives_one_embedding(vit, tmp_path, size):
    image, exif = picture(0), Image.Exif()
    exif[0x0112] = 6  # the camera was on its side
    image.save(tmp_path / "a.png")
    image.rotate(90, expand=True).save(tmp_path / "turned.png", exif=exif)
    pixels = np.array(image)
    forms = [image, pixels, torch.from_numpy(pixels).permute(2, 0, 1), image.convert("RGBA")]
    forms += [tmp_path / "a.png", str(tmp_path / "turned.png"), (tmp_path / "a.png").read_bytes()]
    embeddings = embed_images([*forms, picture(1)], vit, size=size, cache=False)
    again = embed_images([image], vit, size=size, cache=False)
    torch.testing.assert_close(embeddings[:-1], again.expand(len(forms), -1))
    assert not torch.allclose(embeddings[-1], again, atol=0.01)


def test_size_is_the_size_that_the_network_sees(vit):
    from transformers import ViTModel

    pixels = torch.from_numpy(np.array(picture(0).resize((16, 16)))).permute(2, 0, 1) / 127.5 - 1
    states = ViTModel.from_pretrained(vit)(pixels[None], interpolate_pos_encoding=True)[0]
    usual, small = (embed_images([picture(0)], vit, size=size) for size in (None, 16))
    torch.testing.assert_close(small, states[:, 0], atol=1e-4, rtol=0)
    assert not torch.allclose(small, usual, atol=0.01)


def test_deep_images_share_one_scale_which_the_cache_knows(vit):
    ramp = np.linspace(0, 500, 256).reshape(16, 16).astype(np.uint16)
    dark, bright = Image.fromarray(ramp), Image.fromarray(ramp + 60_000)
    with pytest.warns(UserWarning, match=r"value_range=\(0.0, 500.0\)"):
        alone = embed_images([dark], vit)
    with pytest.warns(UserWarning, match=r"value_range=\(0.0, 60500.0\)"):
        both = embed_images([dark, bright], vit)
    seen = [np.uint8((ramp + offset) * 255.0 / 60_500) for offset in (0, 60_000)]
    torch.testing.assert_close(both, embed_images(seen, vit))
    assert not torch.allclose(both[0], alone[0], atol=0.01)
    torch.testing.assert_close(embed_images([bright], vit, value_range=(0, 60_500)), both[1:])


@pytest.mark.parametrize("mark", [np.nan, -np.inf, np.inf, -3.4e38, -9999, -1e6, 17])
def test_no_data_is_left_out_of_the_scale(vit, mark):
    values = np.linspace(1000, 3000, 256, dtype=np.float32).reshape(16, 16)
    values[0, 1], file = 1000, BytesIO()
    expected = embed_images([Image.fromarray(values)], vit, value_range=(1000, 3000))
    values[0, 1] = mark
    Image.fromarray(values).save(file, "TIFF", tiffinfo={42113: "17"} if mark == 17 else {})
    with pytest.warns(UserWarning, match="from 1000 .* to 3000"):
        torch.testing.assert_close(embed_images([file.getvalue()], vit), expected)


def test_a_truncated_pillow_image_is_broken_like_a_file(vit):
    picture(0).save(file := BytesIO(), "PNG")

    def images():
        return [picture(0), Image.open(BytesIO(file.getvalue()[:200])), Image.new("RGB", (0, 0))]

    with pytest.raises(ValueError, match=r"row 1 .* truncated"):
        embed_images(images(), vit)
    with pytest.warns(UserWarning, match="left out"):
        embeddings = embed_images(images(), vit, skip_broken=True)
    assert embeddings.isnan().all(1).tolist() == [False, True, True]


@pytest.mark.filterwarnings("ignore:Grey images")
def test_deep_and_transparent_images_look_as_in_a_viewer(vit):
    grey = np.arange(256, dtype=np.uint8).reshape(16, 16)
    pairs = [grey, Image.fromarray(grey.astype(np.uint16) * 16)]
    pairs += [Image.new("RGB", (1, 900), "white"), Image.new("RGBA", (1, 900))]
    embeddings = embed_images(pairs, vit)
    torch.testing.assert_close(embeddings[0::2], embeddings[1::2])


def test_broken_and_huge_images_are_named(vit, tmp_path):
    picture(0).save(tmp_path / "good.png")
    good = (tmp_path / "good.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 10_000, 10_000) + good[24:29]
    huge = good[:12] + header + struct.pack(">I", zlib.crc32(header)) + good[33:]
    (tmp_path / "huge.png").write_bytes(huge)
    (tmp_path / "cut.png").write_bytes(good[:200])
    paths = [tmp_path / f"{name}.png" for name in ("huge", "good", "cut", "absent")]
    with pytest.raises(ValueError, match=r"huge\.png .* too large"):
        embed_images(paths, vit)
    with pytest.warns(UserWarning, match="left out") as caught:
        embeddings = embed_images(paths, vit, skip_broken=True)
    assert embeddings.isnan().all(1).tolist() == [True, False, True, True]
    assert [str(each.message).split()[0] for each in caught] == [str(paths[at]) for at in (0, 2, 3)]


def test_an_encoder_gives_the_same_on_a_device(bert, vit, device):
    for embed, items, encoder in (
        (embed_texts, TEXTS[:3], bert),
        (embed_images, [picture(0)], vit),
    ):
        there = embed(items, encoder, device=device, cache=False)
        torch.testing.assert_close(there, embed(items, encoder, cache=False), atol=1e-4, rtol=1e-4)


def test_a_transformers_that_refuses_this_torch_is_named(bert, monkeypatch):
    monkeypatch.setattr("transformers.is_torch_available", lambda: False)
    with pytest.raises(ImportError, match="Upgrade torch"):
        Encoder(bert).load("AutoModel")
