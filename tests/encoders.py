"""Tiny encoders with random weights, so that no test needs the hub."""

import json
import shutil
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


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(json.dumps(content))
    return folder


def save_modules(bert, folder, pooling=(), files=(), more=(), root=""):
    """A folder as old versions of sentence-transformers wrote it, with a cased tokenizer."""
    from transformers import BertTokenizerFast

    shutil.copytree(bert, folder / root)
    cased = BertTokenizerFast.from_pretrained(bert, do_lower_case=False)
    cased.save_pretrained(folder / root)
    parts = [("Transformer", root), ("Pooling", "pool"), *((kind, kind) for kind in more)]
    modules = [
        {"name": str(at), "path": path, "type": f"sentence_transformers.models.{kind}"}
        for at, (kind, path) in enumerate(parts)
    ]
    usual = {
        "modules.json": modules,
        f"./{root}/sentence_bert_config.json": {"max_seq_length": 48},
        "pool/config.json": {"word_embedding_dimension": 32, **dict(pooling)},
    }
    return write(folder, usual | dict(files))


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
