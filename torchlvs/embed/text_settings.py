"""How a text encoder asks to be used, read from its files without loading it."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from torchlvs.embed.encoder import Encoder

_POOLINGS = {
    "pooling_mode_cls_token": "cls",
    "pooling_mode_lasttoken": "lasttoken",
    "pooling_mode_max_tokens": "max",
    "pooling_mode_mean_tokens": "mean",
}
# Any setting but these is left to sentence-transformers, so that a new one is never ignored.
_KNOWN = {
    *("__version__", "model_type", "similarity_fn_name", "prompts", "default_prompt_name"),
    *("max_seq_length", "embedding_dimension", "word_embedding_dimension"),
    *("include_prompt", "pooling_mode", *_POOLINGS),
}
_DEFAULTS = {
    "transformer_task": "feature-extraction",
    "modality_config": {"text": {"method": "forward", "method_output_name": "last_hidden_state"}},
    "module_output_name": "token_embeddings",
}
# The E5 family asks for its prefix on its model cards, and in no file.
_E5_PREFIX = "query: "
_E5_NAME = re.compile(r"(?<![a-z0-9])e5[-_](small|base|large)(?![-_]instruct)", re.IGNORECASE)
_E5_CLASSES = (["BertModel"], ["XLMRobertaModel"])
_E5_WIDTHS_AND_DEPTHS = ((384, 12), (768, 12), (1024, 24))


class TextSettings(NamedTuple):
    """What decides a text's embedding, besides the weights.

    Attributes:
        pooling: One of `_POOLINGS`, or None if the encoder asks for more than that.
    """

    prefix: str
    pooling: str | None
    max_tokens: int | None


def read_settings(encoder: Encoder, prefix: str | None) -> TextSettings:
    """Read the encoder's sentence-transformers settings. A given `prefix` replaces its prompt."""
    if not isinstance(prefix, str | None):
        raise TypeError(f"prefix is {prefix!r:.40}. Pass a string, or '' for none.")
    whole = encoder.settings("config_sentence_transformers.json")
    network = encoder.settings(f"{encoder.root}sentence_bert_config.json")
    pooling = encoder.settings(f"{dict(encoder.modules).get('Pooling', '1_Pooling/')}config.json")
    prompts = {name.lower(): text for name, text in (whole.get("prompts") or {}).items()}
    default = (whole.get("default_prompt_name") or "").lower()
    prompt = prompts.get("classification") or prompts.get(default)
    modes = [mode for key, mode in _POOLINGS.items() if pooling.get(key)]
    if named := pooling.get("pooling_mode"):
        modes = [named] if isinstance(named, str) else named
    if encoder.legacy:
        origin = f"{encoder.name} {encoder.config.get('_name_or_path')}"
        guess = _E5_PREFIX if re.search(r"\be5-(small|base|large)", origin) else ""
        mode = next((mode for mode in ("cls", "lasttoken", "max") if mode in modes), "mean")
        return TextSettings(prompt or guess, mode, min(network.get("max_seq_length") or 512, 512))

    kind = whole.get("model_type", "SentenceTransformer")
    task = network.get("transformer_task", "feature-extraction")
    if (kind, task) != ("SentenceTransformer", "feature-extraction"):
        raise encoder.refusal(f"is a {kind} for {task}, and gives no dense vector for a text")
    modes = modes or ["mean" if pooling else _usual_pooling(encoder.config)]
    if prefix is None:
        prefix = prompt or _unstated_prefix(
            encoder, modes == ["mean"] and not any(prompts.values())
        )
    stated = {**whole, **network, **pooling}
    kinds = [kind for kind, _ in encoder.modules if kind != "Normalize"]
    is_plain = (
        (not kinds or (kinds == ["Transformer", "Pooling"] and bool(network)))
        and len(modes) == 1
        and modes[0] in _POOLINGS.values()
        and (pooling.get("include_prompt", True) or not prefix)
        and all(key in _KNOWN or not v or v == _DEFAULTS.get(key) for key, v in stated.items())
    )
    if not (is_plain or encoder.modules):
        raise encoder.refusal("has settings for sentence-transformers, but no modules.json")
    return TextSettings(prefix, modes[0] if is_plain else None, network.get("max_seq_length"))


def _usual_pooling(config: dict[str, Any]) -> str:
    """The rule of sentence-transformers for a network without settings."""
    is_causal = (config.get("architectures") or [""])[0].endswith("ForCausalLM")
    return "lasttoken" if is_causal and config.get("is_causal", True) else "mean"


def _unstated_prefix(encoder: Encoder, is_set_like_e5: bool) -> str:
    config, place = encoder.config, encoder.folder and encoder.folder.resolve()
    names = [Path(encoder.name).name, config.get("_name_or_path")]
    if place:  # the hub's cache has models--OWNER--NAME/snapshots/COMMIT
        names.append(place.parents[1].name if place.parent.name == "snapshots" else place.name)
    if _E5_NAME.search(str(names)):
        return _E5_PREFIX
    is_built_like_e5 = (
        config.get("architectures") in _E5_CLASSES
        and (config.get("hidden_size"), config.get("num_hidden_layers")) in _E5_WIDTHS_AND_DEPTHS
    )
    if place and is_set_like_e5 and (is_built_like_e5 or _E5_NAME.search(str(place))):
        warnings.warn(
            f"The encoder {encoder.name} may be an E5 model, which needs {_E5_PREFIX!r} before "
            "each text, and gets no prefix. If it is one, put 'e5-small', 'e5-base' or 'e5-large' "
            f"in its folder's name, or pass prefix={_E5_PREFIX!r}. If not, prefix='' says so.",
            stacklevel=4,
        )
    return ""
