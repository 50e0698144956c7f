"""Every kind of image encoder gives the vector that its makers' own head reads, or is refused."""

import json

import pytest
import torch
import transformers
from sentence_transformers import SentenceTransformer

from tests.encoders import picture
from torchlvs.embed import embed_images, embed_texts

IMAGES = [picture(channel) for channel in range(3)]
TEXTS = ["good shoe", "awful late broken parcel", ""]
SHAPE = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
SHAPE |= {"num_attention_heads": 2}
VIT = {**SHAPE, "image_size": 32, "patch_size": 8, "initializer_range": 0.2}
STAGES = {"hidden_sizes": [8, 8], "depths": [1, 1]}
CLASSIFIERS = {
    "ViT": VIT,
    "DeiT": VIT,
    "ViTMSN": VIT,
    "IJepa": VIT,
    "Beit": VIT,
    "ResNet": STAGES,
    "ConvNext": {**STAGES, "num_stages": 2},
    "Swin": {"image_size": 32, "embed_dim": 8, "depths": [1], "num_heads": [2], "window_size": 4},
    "Segformer": {"hidden_sizes": [8] * 4, "depths": [1] * 4, "num_attention_heads": [1] * 4},
}


def save(model, folder):
    """Return the pixels that the saved processor makes of the images."""
    model.eval().save_pretrained(folder)
    settings = {"image_processor_type": "ViTImageProcessor", "size": {"height": 32, "width": 32}}
    (folder / "preprocessor_config.json").write_text(json.dumps(settings))
    processor = transformers.AutoImageProcessor.from_pretrained(folder)
    return processor(IMAGES, return_tensors="pt").pixel_values


def build(name, **shape):
    kind = getattr(transformers, name)
    torch.manual_seed(0)
    return kind(kind.config_class(**shape))


def assert_close(embeddings, expected):
    torch.testing.assert_close(embeddings, torch.as_tensor(expected), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_the_vector_is_what_the_classifier_reads_also_after_saving_through_automodel(
    tmp_path, name
):
    if not hasattr(transformers, f"{name}ForImageClassification"):
        pytest.skip("this transformers is older than the network")
    model = build(f"{name}ForImageClassification", **CLASSIFIERS[name])
    pixels = save(model, tmp_path / "first")
    save(transformers.AutoModel.from_pretrained(tmp_path / "first"), tmp_path / "again")
    model.classifier = torch.nn.Flatten()
    for folder in ("first", "again"):
        assert_close(embed_images(IMAGES, tmp_path / folder), model(pixels).logits)


TWO_SIDES = {"text_config": SHAPE, "vision_config": VIT}
OWN_POOLING = {
    "CLIP": ("classifier", TWO_SIDES),
    "MetaClip2": ("classifier", TWO_SIDES),
    "Siglip": ("classifier", TWO_SIDES),
    "PoolFormer": ("classifier", {"hidden_sizes": [8] * 4, "depths": [1] * 4}),
    "SwiftFormer": ("head", {"embed_dims": [8] * 4, "depths": [1] * 4}),
    "TextNet": ("fc", {"stem_out_channels": 8, "hidden_sizes": [8] * 5}),
}


@pytest.mark.parametrize("name", OWN_POOLING)
def test_a_classifier_that_pools_in_its_own_way_gives_what_its_last_layer_reads(tmp_path, name):
    if not hasattr(transformers, f"{name}ForImageClassification"):
        pytest.skip("this transformers is older than the network")
    (layer, shape), read = OWN_POOLING[name], []
    model = build(f"{name}ForImageClassification", **shape)
    for part in model.parameters():  # a fresh normalisation changes next to nothing
        part.data += 0.1 * torch.randn_like(part)
    pixels = save(model, tmp_path / "m")
    getattr(model, layer).register_forward_pre_hook(lambda _, inputs: read.extend(inputs))
    model(pixels)
    assert_close(embed_images(IMAGES, tmp_path / "m"), read[0])


def test_a_masked_autoencoder_sees_every_patch(tmp_path):
    model = build("ViTMAEModel", **VIT)
    pixels = save(model, tmp_path / "m")
    model.config.mask_ratio = 0.0
    first, second = (embed_images(IMAGES, tmp_path / "m", cache=False) for _ in range(2))
    assert torch.equal(first, second)
    assert_close(first, model(pixels).last_hidden_state[:, 0])


def test_a_network_without_a_known_vector_is_refused(tmp_path):
    save(build("YolosModel", **{**VIT, "image_size": [32, 32]}), tmp_path / "m")
    with pytest.raises(ValueError, match="no known vector"):
        embed_images(IMAGES, tmp_path / "m")


@pytest.mark.parametrize("name", ["CLIPModel", "SiglipModel"])
def test_the_two_sides_of_a_dual_encoder_share_one_space(bert, tmp_path, name, device):
    text = {**SHAPE, "vocab_size": 90, "max_position_embeddings": 16, "eos_token_id": 3}
    model, folder = build(name, text_config=text, vision_config=VIT), tmp_path / "m"
    pixels = save(model, folder)
    masks = ["attention_mask"] if name == "CLIPModel" else []
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_file=str(bert / "tokenizer.json"),
        pad_token="[PAD]",
        model_input_names=["input_ids", *masks],
    )
    tokenizer.save_pretrained(folder)
    inputs = tokenizer(TEXTS, padding="max_length", max_length=16, return_tensors="pt")
    output = model(**inputs, pixel_values=pixels)
    assert_close(embed_images(IMAGES, folder, device=device), output.image_embeds)
    assert_close(embed_texts(TEXTS, folder, device=device), output.text_embeds)
    with pytest.warns(UserWarning, match="limit: 1"):
        embed_texts(["good", "good " * 15], folder)
    assert embed_images(IMAGES, folder, size=16).shape == output.image_embeds.shape


def test_clip_is_read_as_sentence_transformers_reads_and_saves_it(tmp_path):
    text = {**SHAPE, "vocab_size": 60, "max_position_embeddings": 32, "eos_token_id": 1}
    model, folder = build("CLIPModel", text_config=text, vision_config=VIT), tmp_path / "m"
    pixels = save(model, folder)
    letters = [letter + end for letter in "abcdefghijklmnopqrstuvwxyz" for end in ("", "</w>")]
    tokens = ["<|startoftext|>", "<|endoftext|>", *letters]
    (folder / "vocab.json").write_text(json.dumps({each: at for at, each in enumerate(tokens)}))
    (folder / "merges.txt").write_text("#version: 0.2\n")
    transformers.CLIPTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    reference = SentenceTransformer(str(folder), device="cpu", local_files_only=True)
    reference.save(str(tmp_path / "saved"), create_model_card=False)
    images = reference.encode(IMAGES, normalize_embeddings=True)
    for place in (folder, tmp_path / "saved"):
        assert_close(embed_texts(TEXTS, place), reference.encode(TEXTS, normalize_embeddings=True))
        assert_close(embed_images(IMAGES, place), images)
    half = build("CLIPVisionModelWithProjection", **VIT)
    save(half, tmp_path / "half")
    expected = torch.nn.functional.normalize(half(pixels).image_embeds)
    assert_close(embed_images(IMAGES, tmp_path / "half"), expected)


def test_a_timm_model(tmp_path):
    timm = pytest.importorskip("timm")
    model = timm.create_model("test_resnet").eval()
    timm.models._hub.save_for_hf(model, tmp_path / "m", safe_serialization=True)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    states = model.forward_features(torch.stack([transform(image) for image in IMAGES]))
    assert_close(embed_images(IMAGES, tmp_path / "m"), model.forward_head(states, pre_logits=True))
    with pytest.raises(ValueError, match="keeps its own size"):
        embed_images(IMAGES, tmp_path / "m", size=32)
