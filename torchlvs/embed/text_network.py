"""A loaded text encoder. Plain ones run here, and sentence-transformers runs the others."""

import inspect
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlvs.embed.encoder import Encoder, dual_features, is_dual
from torchlvs.embed.text_settings import TextSettings

_T5_FAMILY = ("t5", "mt5", "umt5")
_UNSTATED_LIMIT = 512
_NO_LIMIT = 10**9
# No token is this long on average, and a tokenizer would work through all of a longer text.
_CHARACTERS_PER_TOKEN = 32


class TextNetwork:
    """Embeds texts that have the same number of tokens."""

    _model: Any
    _tokenizer: Any
    _limit: int

    def __init__(self, encoder: Encoder, settings: TextSettings, device: torch.device) -> None:
        self._encoder, self._settings, self._device = encoder, settings, device
        self._delegate: Any = None
        self._is_dual = False
        if settings.pooling or "vision_config" in encoder.config:
            self._load_network()
        if not self._is_dual and not (settings.pooling and self._is_plain()):
            self._load_delegate()
        is_empty = encoder.legacy or not self._tokenizer("").input_ids
        self._blank = " " if is_empty and not settings.prefix else ""
        self._characters = _CHARACTERS_PER_TOKEN * max(self._limit, _UNSTATED_LIMIT)

    def lengths(self, texts: list[str]) -> list[int]:
        """Count the tokens that are read of each text."""
        tokens = self._tokenize(texts, self._limit, self._is_dual)["input_ids"]
        return list(map(len, tokens))

    def embed(self, texts: list[str]) -> tuple[Tensor, dict[int, list[int]]]:
        """Return unit vectors, and the tokens that were read of each cut text, by its position."""
        inputs = self._tokenize(texts, self._limit, self._is_dual)
        tokens, read = inputs["input_ids"], {}
        is_full = len(tokens[0]) == self._limit
        longer = self._tokenize(texts, self._limit + 1)["input_ids"] if is_full else tokens
        for at, text in enumerate(texts):
            if len(longer[at]) > self._limit or len(text) > self._characters:
                read[at] = tokens[at]
        vectors = self._encoder.run(partial(self._forward, texts, inputs), self._device)
        return torch.nn.functional.normalize(vectors), read

    def _load_network(self) -> None:
        encoder, kind = self._encoder, self._encoder.config.get("model_type")
        part = "AutoModelForTextEncoding" if kind in _T5_FAMILY else "AutoModel"
        model, _ = encoder.load_model(self._device, part)
        self._is_dual = is_dual(model)
        if encoder.legacy and model.config.is_encoder_decoder:
            model = model.get_encoder()
        if not self._is_dual and model.main_input_name != "input_ids":
            raise ValueError(f"The encoder {encoder.name} does not read text. Give one that does.")
        if kind in ("clip_text_model", "siglip_text_model") and not encoder.legacy:
            raise encoder.refusal("is half of a model for texts and images, which must be whole")
        if self._is_dual and {kind for kind, _ in encoder.modules[1:]} - {"Normalize"}:
            raise encoder.refusal("has modules after a model for texts and images")
        self._model = model
        self._adopt(encoder.load("AutoTokenizer"), getattr(model, "text_model", model))

    def _is_plain(self) -> bool:
        """Whether sentence-transformers would only pool the states of the text's own tokens."""
        config, encoder = self._model.config, self._encoder
        has_decoder = config.is_encoder_decoder and config.model_type not in _T5_FAMILY
        is_chat = self._tokenizer.chat_template and not encoder.modules
        return encoder.legacy or not (has_decoder or is_chat)

    def _load_delegate(self) -> None:
        self._model = None
        self._delegate = model = self._encoder.load_sentence_transformer(self._device)
        if hasattr(model[0], "auto_model"):
            self._adopt(model.tokenizer, model[0].auto_model, model.max_seq_length)
            model.max_seq_length = self._limit
        else:  # static embeddings
            from transformers import PreTrainedTokenizerFast

            self._tokenizer = PreTrainedTokenizerFast(tokenizer_object=model.tokenizer)
            self._limit = (model.tokenizer.truncation or {}).get("max_length", _NO_LIMIT)

    def _adopt(self, tokenizer: Any, network: Any, stated: int | None = None) -> None:
        """Take the tokenizer, and find how many tokens the network reads."""
        if tokenizer is None or len(tokenizer) <= len(tokenizer.all_special_tokens):
            name = self._encoder.name
            raise ValueError(f"The encoder {name} has no tokenizer. Save one in its folder.")
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        positions = getattr(network.config, "max_position_embeddings", None) or 0
        table = getattr(getattr(network, "embeddings", None), "position_embeddings", None)
        if getattr(table, "padding_idx", None) is not None:  # RoBERTa counts on from there
            positions -= table.padding_idx + 1  # type: ignore[union-attr]
        limits = [stated or self._settings.max_tokens or tokenizer.model_max_length, positions]
        limits += [tokenizer.model_max_length] if self._encoder.legacy else []
        self._tokenizer = tokenizer
        self._limit = min((at for at in limits if 0 < at < _NO_LIMIT), default=_UNSTATED_LIMIT)

    def _shortened(self, texts: list[str]) -> list[str]:
        keeps_end = self._tokenizer.truncation_side == "left" and not self._encoder.legacy
        part = slice(-self._characters, None) if keeps_end else slice(self._characters)
        return [text[part] or self._blank for text in texts]

    def _tokenize(self, texts: list[str], limit: int, pads: bool = False) -> Any:
        texts = [self._settings.prefix + text for text in self._shortened(texts)]
        if self._is_dual and self._tokenizer.init_kwargs.get("do_lower_case"):
            texts = [text.lower() for text in texts]  # SigLIP 2 asks, and its tokenizer ignores it
        # SigLIP reads the last position of a text that is padded in full. CLIP ignores padding.
        padding = "max_length" if pads else False
        return self._tokenizer(texts, truncation=True, max_length=limit, padding=padding)

    def _forward(self, texts: list[str], inputs: Any) -> Tensor:
        if self._delegate is not None:
            return self._delegate.encode(
                self._shortened(texts),
                prompt=self._settings.prefix,
                batch_size=len(texts),
                convert_to_tensor=True,
                show_progress_bar=False,
            )
        names = set(inspect.signature(self._model.forward).parameters) & set(inputs)
        names -= {"token_type_ids"} if self._encoder.legacy else set()
        tensors = {name: torch.tensor(inputs[name], device=self._device) for name in names}
        if self._is_dual:
            return dual_features(self._model, "text", tensors)
        return _pool(self._model(**tensors).last_hidden_state, self._settings.pooling)


def _pool(states: Tensor, pooling: str | None) -> Tensor:
    if pooling in ("cls", "lasttoken"):
        return states[:, 0 if pooling == "cls" else -1]
    return states.amax(1) if pooling == "max" else states.mean(1)
