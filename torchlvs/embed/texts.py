"""Texts as features."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from torchlvs.embed.cache import cache_file, embed_once, key_of
from torchlvs.embed.encoder import Encoder, as_encoder
from torchlvs.embed.items import as_items
from torchlvs.embed.text_network import TextNetwork
from torchlvs.embed.text_settings import TextSettings, read_settings
from torchlvs.pool import usable_device
from torchlvs.storage import StrPath

TEXT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_TEXTS_PER_CHUNK = 4096
_TOKENS_PER_BATCH = {"cpu": 1024}
_TOKENS_PER_DEVICE_BATCH = 16_384
# A checksum of what was read of a cut text follows its embedding, so that a cached call warns too.
_CHECKSUM_COLUMNS = 3


def embed_texts(
    texts: Iterable[str],
    encoder: StrPath = TEXT_ENCODER,
    *,
    prefix: str | None = None,
    device: torch.device | str = "cpu",
    cache: bool | StrPath = True,
    progress: bool | None = None,
) -> Tensor:
    """Turn each text into a vector of unit length, for a `Pool` or a learner.

    The vectors are those of sentence-transformers, normalised. A text is cut at the encoder's
    limit, which is 256 tokens for the default, and a warning counts such texts.

    Args:
        texts: Strings, such as a list or a data frame's column.
        encoder: A model's name on the Hugging Face hub, or a folder. The default is small, and
            made for English. Code that comes with a model is never run.
        prefix: Put before every text. By default, the prompt that the encoder asks for.
        device: Where the encoder runs.
        cache: A folder in which embeddings are kept as they are made, so that no text is embedded
            twice. `True` is `$TORCHLVS_CACHE` or `~/.cache/torchlvs`; `False` keeps none.
        progress: Whether to show a bar. By default, only on a terminal.

    Returns:
        Float32 on the CPU, shape `(n, d)`.
    """
    if isinstance(texts, str | bytes):
        raise TypeError("texts is one string. Pass a list of strings.")
    texts = [_checked(text, row) for row, text in enumerate(as_items(texts, "texts"))]
    if not texts:
        raise ValueError("texts is empty. Pass at least one string.")
    source = as_encoder(encoder)
    settings = read_settings(source, prefix)
    embed = partial(_embed, texts, source, settings, usable_device(device))
    file = cache_file(cache, ["texts", source.identity(), settings])
    keys = [key_of(text.encode()) for text in texts]
    table = embed_once(keys, embed, file, progress)
    _warn_of_cuts(keys, table[:, -_CHECKSUM_COLUMNS:])
    return table[:, :-_CHECKSUM_COLUMNS].contiguous()


def _checked(text: object, row: int) -> str:
    if not isinstance(text, str):
        raise TypeError(
            f"texts holds {text!r:.40} in row {row}. Pass strings, with '' for a missing text."
        )
    return text.encode(errors="replace").decode()  # drops lone surrogates


def _embed(
    texts: list[str],
    encoder: Encoder,
    settings: TextSettings,
    device: torch.device,
    rows: list[int],
) -> Iterator[tuple[list[int], Tensor]]:
    network = TextNetwork(encoder, settings, device)
    room = _TOKENS_PER_BATCH.get(device.type, _TOKENS_PER_DEVICE_BATCH)
    rows = sorted(rows, key=lambda row: -len(texts[row]))
    for start in range(0, len(rows), _TEXTS_PER_CHUNK):
        chunk = rows[start : start + _TEXTS_PER_CHUNK]
        lengths = dict(zip(chunk, network.lengths([texts[row] for row in chunk]), strict=True))
        # Only texts of one length share a batch: padding costs time, and changes some embeddings.
        for length, group in groupby(sorted(chunk, key=lengths.__getitem__), lengths.get):
            alike, size = list(group), max(room // (length or 1), 1)
            for at in range(0, len(alike), size):
                batch = alike[at : at + size]
                vectors, read = network.embed([texts[row] for row in batch])
                checksums = np.zeros((len(batch), _CHECKSUM_COLUMNS), np.float32)
                for position, tokens in read.items():
                    digest = key_of(str(tokens).encode())
                    checksums[position] = np.frombuffer(digest, "<u2", _CHECKSUM_COLUMNS) + 1.0
                yield batch, torch.cat([vectors, torch.from_numpy(checksums)], dim=1)


def _warn_of_cuts(keys: list[bytes], checksums: Tensor) -> None:
    starts: dict[tuple[float, ...], list[bytes]] = {}
    cut = checksums[:, 0].nonzero()[:, 0].tolist()
    for row, checksum in zip(cut, checksums[cut].tolist(), strict=True):
        starts.setdefault(tuple(checksum), []).append(keys[row])
    if cut:
        equal = sum(len(group) for group in starts.values() if len(set(group)) > 1)
        warnings.warn(
            f"Texts that were cut at the encoder's limit: {len(cut):,}. Of those, {equal:,} differ "
            "only after the cut, and so got equal embeddings. If the rest matters, remove the "
            "start that they share, split them, or give an encoder that reads further.",
            stacklevel=3,
        )
