"""A module's pass over batches that leaves it as it was, and checks of what it returns."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlvs.devices import HOST

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


def embed_batches(
    module: nn.Module,
    embed: Callable[[Any], Any],
    batches: Iterable[tuple[np.ndarray, Any]],
    num_rows: int,
) -> Tensor:
    """One finite embedding for each row, on the CPU: in eval mode, and without gradients.

    Args:
        module: Whatever `embed` runs.
        embed: Maps a batch to its embeddings.
        batches: Each with the positions of its rows in the dataset.
        num_rows: In all batches together.
    """
    features = Filling(num_rows, "embed")
    with _in_eval_mode(module), torch.no_grad():
        for rows, batch in batches:
            embeddings = one_row_each(embed(batch), "embed", "embeddings", len(rows))
            finite = embeddings.isfinite().all(1).numpy()
            if not finite.all():
                raise ValueError(
                    f"embed returned NaN or infinity for row {rows[finite.argmin()]} of the "
                    "dataset. Either that row holds one, or the model has diverged: lower the "
                    "learning rate, clip the gradients, or resume from an earlier checkpoint."
                )
            features.add(embeddings)
    return features.values


def on_inputs(module: nn.Module, batch: Any) -> Any:
    """Call the module on a batch without its targets."""
    if not isinstance(batch, Mapping):
        is_bare = not isinstance(batch, list | tuple) or isinstance(batch[0], str)
        return module(batch if is_bare else batch[0])
    inputs = [key for key in batch if key not in TARGET_KEYS] or list(batch)
    accepted = list(inspect.signature(module.forward).parameters)
    if accepted[:1] and accepted[0] in inputs:
        return module(**{key: batch[key] for key in inputs if key in accepted})
    first, *others = inputs
    if others and (len(batch) > 2 or "mask" in str(others[0])):
        warnings.warn(
            f"{type(module).__name__} gets only the batch's first entry, {first!r}, and not "
            f"{others}. If it needs another, pass a function embed(module, batch).",
            stacklevel=1,
        )
    return module(batch[first])


def submodule(module: nn.Module, name: str, argument: str) -> nn.Module:
    """The submodule that an argument names."""
    try:
        return module.get_submodule(name)
    except AttributeError:
        children = [child for child, _ in module.named_children()]
        raise ValueError(
            f"{argument}={name!r} names no submodule of {type(module).__name__}. Choose from "
            f"{children}, with dots for deeper ones."
        ) from None


def one_row_each(found: Any, argument: str, noun: str, count: int) -> Tensor:
    """What a user's function gave for a batch, as a matrix on the CPU."""
    if not isinstance(found, Tensor | np.ndarray):
        raise TypeError(
            f"The {noun} came as a {type(found).__name__}. Pass a function as {argument} that "
            "returns them as one tensor."
        )
    values = torch.as_tensor(found, device=HOST).detach()
    if values.shape[:1] != (count,) or sum(size > 1 for size in values.shape[1:]) > 1:
        raise ValueError(
            f"{argument} gave {noun} of shape {tuple(values.shape)} for a batch of {count} rows. "
            f"Return one vector for each row, ({count}, d): pool or flatten any further axes."
        )
    return values.reshape(count, -1)


class Filling:
    """One matrix, filled batch by batch. Joining a list of batches would need twice the memory."""

    def __init__(self, num_rows: int, argument: str) -> None:
        self.values = torch.empty(0, 1, device=HOST)
        self._num_rows, self._filled, self._argument = num_rows, 0, argument

    def add(self, block: Tensor) -> None:
        """Append rows."""
        if self._filled == 0:
            self.values = block.new_empty(self._num_rows, block.shape[1])
        if block.shape[1] != self.values.shape[1]:
            raise ValueError(
                f"{self._argument} gave {self.values.shape[1]} columns for one batch and "
                f"{block.shape[1]} for another. Pool each row to a vector of fixed length."
            )
        self.values[self._filled : self._filled + len(block)] = block
        self._filled += len(block)


@contextmanager
def _in_eval_mode(module: nn.Module) -> Iterator[None]:
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        # Through train, which some layers override, parents first.
        for part, was_training in modes:
            if part.training != was_training:
                part.train(was_training)
        for part, was_training in modes:  # a layer with two parents follows the later one
            part.training = was_training
