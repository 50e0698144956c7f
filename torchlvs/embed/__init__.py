"""Texts and images as features, through a pretrained encoder. Needs the `embed` extra."""

from torchlvs.embed.images import embed_images
from torchlvs.embed.texts import embed_texts

__all__ = ["embed_images", "embed_texts"]
