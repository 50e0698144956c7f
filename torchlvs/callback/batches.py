"""Taking embeddings and targets from a batch, and checking what the user's functions return."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlvs.devices import HOST

Embed = Callable[[Any, Any], Any] | str
Targets = Callable[[Any], Any] | str | int | None

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")


def submodule(module: nn.Module, name: str, argument: str) -> nn.Module:
    """The submodule that an argument of the callback names."""
    try:
        return module.get_submodule(name)
    except AttributeError:
        children = [child for child, _ in module.named_children()]
        raise ValueError(
            f"{argument}={name!r} names no submodule of {type(module).__name__}. Choose from "
            f"{children}, with dots for deeper ones."
        ) from None


def embeddings_of(embed: Embed, module: nn.Module, batch: Any, rows: np.ndarray) -> Tensor:
    """One finite embedding for each of `rows`, on the CPU."""
    if isinstance(embed, str):
        parts = [batch[_input_key(batch, embed)]] if isinstance(batch, Mapping) else batch
        is_bare = not isinstance(parts, list | tuple) or isinstance(parts[0], str)
        found = submodule(module, embed, "embed")(parts if is_bare else parts[0])
    else:
        found = embed(module, batch)
    embeddings = _one_row_each(found, "embed", "embeddings", len(rows))
    finite = embeddings.isfinite().all(1).numpy()
    if not finite.all():
        raise ValueError(
            f"embed returned NaN or infinity for row {rows[finite.argmin()]} of the dataset. "
            "Either that row holds one, or the model has diverged: lower the learning rate, clip "
            "the gradients, or resume from an earlier checkpoint."
        )
    return embeddings


def targets_of(targets: Targets, batch: Any, count: int) -> Tensor:
    """The batch's targets, one row each, on the CPU."""
    if callable(targets):
        return _one_row_each(targets(batch), "targets", "targets", count)
    key = _default_key(batch) if targets is None else targets
    try:
        if isinstance(batch, Tensor):
            raise TypeError("a tensor has no fields")
        found = batch[key]
    except (LookupError, TypeError):
        fields = f" with the keys {list(batch)}" if isinstance(batch, Mapping) else ""
        raise ValueError(
            f"The head needs targets, and the batch, a {type(batch).__name__}{fields}, has no "
            f"element {key!r}. Pass targets: a key, a position, or a function of the batch."
        ) from None
    return _one_row_each(found, "targets", "targets", count)


def _input_key(batch: Mapping[Any, Any], embed: str) -> Any:
    first, *others = batch
    if first in _TARGET_KEYS or any("mask" in str(key) for key in others):
        warnings.warn(
            f"embed={embed!r} gets only the batch's first entry, {first!r}, and not {others}. If "
            "it needs another, pass a function embed(module, batch).",
            stacklevel=1,
        )
    return first


def _default_key(batch: Any) -> Any:
    if not isinstance(batch, Mapping):
        return 1
    named = [key for key in _TARGET_KEYS if key in batch]
    # In a longer dict the second entry is as likely an attention mask.
    key = named[0] if named else list(batch)[1] if len(batch) == 2 else _TARGET_KEYS[0]
    if key in batch and len(named) != 1:
        warnings.warn(
            f"The head takes {key!r} as its targets, out of {list(batch)}. Pass targets={key!r} "
            "if that is right, and otherwise the right key.",
            stacklevel=1,
        )
    return key


def _one_row_each(found: Any, argument: str, noun: str, count: int) -> Tensor:
    if not isinstance(found, Tensor | np.ndarray):
        raise TypeError(
            f"{argument} gave a {type(found).__name__}. Pass a function that returns the {noun} "
            "as one tensor."
        )
    values = torch.as_tensor(found, device=HOST).detach()
    if values.shape[:1] != (count,) or sum(size > 1 for size in values.shape[1:]) > 1:
        raise ValueError(
            f"{argument} gave {noun} of shape {tuple(values.shape)} for a batch of {count} rows. "
            f"Return one vector for each row, ({count}, d): pool or flatten any further axes."
        )
    return values.reshape(count, -1)
