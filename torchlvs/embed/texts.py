"""Texts as features."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlvs.devices import full_precision
from torchlvs.embed.cache import cache_file, embed_once, key_of
from torchlvs.embed.encoder import Encoder
from torchlvs.pool import usable_device
from torchlvs.storage import StrPath

TEXT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_MAX_TOKENS = 512
# No encoder reads this far, and a tokenizer would work through all of a longer text.
_MAX_CHARACTERS = 32 * _MAX_TOKENS
_TEXTS_PER_CHUNK = 4096
_TOKENS_PER_BATCH = {"cpu": 1024}
_TOKENS_PER_DEVICE_BATCH = 16_384


class _Usage(NamedTuple):
    prefix: str
    pooling: str
    max_tokens: int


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

    Tokens are pooled as the encoder's sentence-transformers settings ask, and otherwise averaged.
    A text is cut at the encoder's limit, which is 256 tokens for the default and at most 512.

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
    texts = [_checked(text, row) for row, text in enumerate(texts)]
    if not texts:
        raise ValueError("texts is empty. Pass at least one string.")
    source = Encoder(encoder)
    usage = _Usage(
        _prompt(source) if prefix is None else prefix,
        _pooling(source),
        source.settings("sentence_bert_config.json").get("max_seq_length") or _MAX_TOKENS,
    )
    embed = partial(_embed, texts, source, usage, usable_device(device))
    file = cache_file(cache, ["texts", source.identity(), usage])
    return embed_once([key_of(text.encode()) for text in texts], embed, file, progress)


def _checked(text: object, row: int) -> str:
    if not isinstance(text, str):
        raise TypeError(
            f"texts holds {text!r:.40} in row {row}. Pass strings, with '' for a missing text."
        )
    return text[:_MAX_CHARACTERS].encode(errors="replace").decode()  # drops lone surrogates


def _embed(
    texts: list[str], encoder: Encoder, usage: _Usage, device: torch.device, rows: list[int]
) -> Iterator[tuple[list[int], Tensor]]:
    model, _ = encoder.load_model(device)
    model = model.get_encoder() if model.config.is_encoder_decoder else model
    if model.main_input_name != "input_ids":
        raise ValueError(f"The encoder {encoder.name} does not read text. Give one that does.")
    tokenizer = encoder.load("AutoTokenizer", padding_side="right")
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise ValueError(f"The encoder {encoder.name} has no tokenizer. Save one in its folder.")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    limit = min(
        usage.max_tokens,
        getattr(model.config, "max_position_embeddings", _MAX_TOKENS),
        tokenizer.model_max_length,
        _MAX_TOKENS,
    )
    room = _TOKENS_PER_BATCH.get(device.type, _TOKENS_PER_DEVICE_BATCH)
    for start in range(0, len(rows), _TEXTS_PER_CHUNK):
        chunk = rows[start : start + _TEXTS_PER_CHUNK]
        prompted = [usage.prefix + texts[row] or " " for row in chunk]
        tokens = tokenizer(prompted, truncation=True, max_length=limit).input_ids
        # Texts of one length share a batch, so that little is spent on padding.
        waiting = sorted(zip(chunk, tokens, strict=True), key=lambda pair: -len(pair[1]))
        while waiting:
            size = max(room // max(len(waiting[0][1]), 1), 1)
            batch, waiting = dict(waiting[:size]), waiting[size:]
            inputs = tokenizer.pad(
                {"input_ids": list(batch.values())}, return_attention_mask=True, verbose=False
            )
            ids, mask = (
                torch.tensor(inputs[name], device=device)
                for name in ("input_ids", "attention_mask")
            )
            with torch.no_grad(), full_precision(device):
                states = model(input_ids=ids, attention_mask=mask).last_hidden_state
                vectors = torch.nn.functional.normalize(_pool(states, mask, usage.pooling))
            yield list(batch), vectors


def _prompt(encoder: Encoder) -> str:
    settings = encoder.settings("config_sentence_transformers.json")
    prompts = {name.lower(): text for name, text in (settings.get("prompts") or {}).items()}
    named = prompts.get("classification") or prompts.get(
        (settings.get("default_prompt_name") or "").lower()
    )
    # The E5 family asks for this on its model cards, and in no file.
    origin = f"{encoder.name} {encoder.settings('config.json').get('_name_or_path')}"
    return named or ("query: " if re.search(r"\be5-(small|base|large)", origin) else "")


def _pooling(encoder: Encoder) -> str:
    settings = encoder.settings("1_Pooling/config.json")
    chosen = (
        f"{settings.get('pooling_mode')} {[name for name, on in settings.items() if on is True]}"
    )
    return next((mode for mode in ("cls", "lasttoken", "max") if mode in chosen), "mean")


def _pool(states: Tensor, mask: Tensor, pooling: str) -> Tensor:
    """One vector for each text, up to its length."""
    if pooling == "cls":
        return states[:, 0]
    if pooling == "lasttoken":
        return states.take_along_dim(mask.sum(1)[:, None, None] - 1, dim=1)[:, 0]
    if pooling == "max":
        return states.masked_fill(mask[..., None] == 0, -torch.inf).amax(1)
    return (states * mask[..., None]).sum(1)
