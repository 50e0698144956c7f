"""Tiny encoders with random weights, so that no test needs the hub."""

import string

import numpy as np
import torch
from PIL import Image

WORDS = ["query", ":", "good", "fine", "lovely", "bad", "awful", "broken", "late", "parcel", "shoe"]


def save_text_encoder(folder, seed=0):
    from transformers import BertConfig, BertModel, BertTokenizerFast

    letters = [*string.ascii_lowercase, *string.digits]
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS, *letters]
    tokens += [f"##{letter}" for letter in letters]
    folder.mkdir(exist_ok=True)
    (folder / "vocab.txt").write_text("\n".join(tokens))
    BertTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    shape = {"hidden_size": 32, "intermediate_size": 32, "max_position_embeddings": 48}
    config = BertConfig(vocab_size=len(tokens), num_hidden_layers=1, num_attention_heads=2, **shape)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        BertModel(config).save_pretrained(folder)
    return folder


def save_image_encoder(folder):
    """A ViT classifier: like the real ones, it has no weights for AutoModel's pooling layer."""
    from transformers import ViTConfig, ViTForImageClassification

    shape = {"hidden_size": 32, "intermediate_size": 32, "image_size": 32, "patch_size": 8}
    config = ViTConfig(num_hidden_layers=1, num_attention_heads=2, initializer_range=0.2, **shape)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        ViTForImageClassification(config).save_pretrained(folder)
    (folder / "preprocessor_config.json").write_text(
        '{"image_processor_type": "ViTImageProcessor", "size": {"height": 32, "width": 32}}'
    )
    return folder


def picture(channel, seed=0, shape=(24, 40)):
    """Noise in which red, green or blue stands out."""
    pixels = np.random.default_rng(seed).integers(0, 90, (*shape, 3), dtype=np.uint8)
    pixels[..., channel] += 150
    return Image.fromarray(pixels)
