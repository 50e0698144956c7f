"""Sketches of each row's gradient in one layer, taken from the training step itself.

A linear layer's gradient for one row is r·hᵀ, with h its input and r the gradient at its output.
The sketch is (Pr) ⊙ (Qh) for fixed random P and Q, which is linear in r·hᵀ and never forms it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlvs.seeds import random_stream

SKETCH_WIDTH = 64


class Sketches:
    """One forward pass through the layer. Its sketches come with its backward pass."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._values: Tensor | None = None
        self._receiver: Callable[[Tensor], None] | None = None

    def send_to(self, receiver: Callable[[Tensor], None]) -> None:
        """Call it once, now or when the gradient arrives."""
        if self._values is None:
            self._receiver = receiver
        else:
            receiver(self._values)

    def arrive(self, values: Tensor) -> None:
        """Take the sketches, shape `(count, SKETCH_WIDTH)`."""
        receiver, self._receiver = self._receiver, None
        self._values = values
        if receiver is not None:
            receiver(values)


class Watcher:
    """A forward hook. It knows no sampler, so that a copied or pickled model stays small."""

    def __init__(self) -> None:
        self._latest: Sketches | None = None
        self._projections: dict[Any, Tensor] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Watcher, ()

    def __call__(self, layer: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        """Note a forward pass that may be followed by a backward pass."""
        if torch.is_grad_enabled():
            uncompiled(self._note)(layer, (*args, *kwargs.values()), output)

    def take(self) -> Sketches | None:
        """The latest forward pass, unless it has been taken before."""
        latest, self._latest = self._latest, None
        return latest

    def _note(self, layer: nn.Module, arguments: Any, output: Any) -> None:
        inputs, output = _first_tensor(arguments), _first_tensor(output)
        if inputs is None or output is None or not output.requires_grad:
            return
        if inputs.shape[0] != output.shape[0]:
            return
        channels_first = _has_channels_first(layer, inputs)
        projected = self._project(inputs.detach(), channels_first, "inputs")
        self._latest = sketches = Sketches(output.shape[0])

        def on_gradient(gradient: Tensor | None) -> None:
            if gradient is None:
                return
            left, right = self._project(gradient.detach(), channels_first, "outputs"), projected
            if left.shape != right.shape:  # the layer pools or resamples the positions
                left, right = _over_positions(left), _over_positions(right)
            sketches.arrive(_over_positions(left.mul_(right)))

        output.register_hook(on_gradient)

    def _project(self, values: Tensor, channels_first: bool, side: str) -> Tensor:
        """Shape `(rows, ..., SKETCH_WIDTH)`. Any axes in between count tokens or pixels."""
        if values.ndim == 1:
            values = values[:, None]
        elif channels_first:
            values = values.movedim(1, -1)
        key = (side, values.shape[-1], values.device)
        if key not in self._projections:
            self._projections[key] = _random_projection(*key)
        return (values.float() @ self._projections[key]).float()


def uncompiled(function: Callable[..., None]) -> Callable[..., None]:
    """Keep a function out of `torch.compile`. A decorator would import the compiler for all."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def _has_channels_first(layer: nn.Module, inputs: Tensor) -> bool:
    """Whether it starts with a convolution, whose kernel has an axis for each of the input's."""
    kernel = next((part for part in layer.parameters() if part.ndim > 1), None)
    return inputs.ndim > 2 and kernel is not None and kernel.ndim == inputs.ndim


def _over_positions(values: Tensor) -> Tensor:
    return values.flatten(1, -2).sum(1) if values.ndim > 2 else values


def _first_tensor(value: Any) -> Tensor | None:
    for part in value if isinstance(value, tuple | list) else (value,):
        if isinstance(part, Tensor) and part.is_floating_point() and part.ndim and part.numel():
            return part
    return None


def _random_projection(side: str, width: int, device: torch.device) -> Tensor:
    """The same on every rank and in every run, so that all sketches can be compared."""
    columns = random_stream(0, side, width).standard_normal((width, SKETCH_WIDTH), np.float32)
    columns /= np.linalg.norm(columns, axis=0)
    return torch.from_numpy(columns).to(device, non_blocking=True)
