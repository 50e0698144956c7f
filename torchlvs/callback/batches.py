"""Taking embeddings and targets from a batch, and checking what the user's functions return."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torchlvs.embed.batches import TARGET_KEYS, on_inputs, one_row_each, submodule

Embed = Callable[[Any, Any], Any] | str
Targets = Callable[[Any], Any] | str | int | None


def embeddings_of(embed: Embed, module: nn.Module, batch: Any) -> Any:
    """What the submodule of that name, or the function, gives for a batch."""
    if isinstance(embed, str):
        return on_inputs(submodule(module, embed, "embed"), batch)
    return embed(module, batch)


def targets_of(targets: Targets, batch: Any, count: int) -> Tensor:
    """The batch's targets, one row each, on the CPU."""
    if callable(targets):
        return one_row_each(targets(batch), "targets", "targets", count)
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
    return one_row_each(found, "targets", "targets", count)


def _default_key(batch: Any) -> Any:
    if not isinstance(batch, Mapping):
        return 1
    named = [key for key in TARGET_KEYS if key in batch]
    # In a longer dict the second entry is as likely an attention mask.
    key = named[0] if named else list(batch)[1] if len(batch) == 2 else TARGET_KEYS[0]
    if key in batch and len(named) != 1:
        warnings.warn(
            f"The head takes {key!r} as its targets, out of {list(batch)}. Pass targets={key!r} "
            "if that is right, and otherwise the right key.",
            stacklevel=1,
        )
    return key
