import json
import shutil
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from tests.encoders import picture, save_image_encoder, save_text_encoder
from torchlvs.embed import embed_images, embed_texts, texts
from torchlvs.embed.encoder import Encoder

TEXTS = ["good shoe", "", "awful late broken parcel", "good shoe", "x " * 5000, "bad \ud800"]


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    return save_text_encoder(tmp_path_factory.mktemp("bert"))


@pytest.fixture(scope="module")
def vit(tmp_path_factory):
    return save_image_encoder(tmp_path_factory.mktemp("vit"))


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHLVS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def token_states(folder, text):
    from transformers import AutoModel, AutoTokenizer

    inputs = AutoTokenizer.from_pretrained(folder)(
        text, truncation=True, max_length=48, return_tensors="pt"
    )
    return AutoModel.from_pretrained(folder)(**inputs).last_hidden_state[0].detach()


@pytest.mark.parametrize(
    ("settings", "pool"),
    [
        ({}, lambda states: states.mean(0)),
        ({"pooling_mode_cls_token": True, "pooling_mode_max_tokens": False}, lambda s: s[0]),
        ({"pooling_mode": "lasttoken"}, lambda states: states[-1]),
        ({"pooling_mode_max_tokens": True}, lambda states: states.amax(0)),
    ],
)
def test_texts_are_pooled_as_the_encoder_asks_whatever_shares_their_batch(
    bert, tmp_path, settings, pool
):
    folder = shutil.copytree(bert, tmp_path / "model")
    (folder / "1_Pooling").mkdir()
    (folder / "1_Pooling/config.json").write_text(json.dumps(settings))
    with torch.autocast("cpu"):
        embeddings = embed_texts(TEXTS, folder)
    expected = torch.stack([pool(token_states(bert, text)) for text in TEXTS[:5]])
    torch.testing.assert_close(embeddings[:5], torch.nn.functional.normalize(expected))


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
    pool, sizes = texts._pool, []

    def stop_at_the_second_batch(states, *arguments):
        sizes.append(len(states))
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return pool(states, *arguments)

    monkeypatch.setattr(texts, "_pool", stop_at_the_second_batch)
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
