"""Features from your own module, or from a pretrained encoder. Encoders need the `embed` extra."""

from torchlvs.embed.dataset import embed_dataset
from torchlvs.embed.images import embed_images
from torchlvs.embed.texts import embed_texts

__all__ = ["embed_dataset", "embed_images", "embed_texts"]
