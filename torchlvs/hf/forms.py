"""The usual losses of logits and labels, unreduced. Nothing here waits for the device.

Shapes only rule forms out. `torchlvs.hf.objective` finds which of the others a model uses.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

NO_LABEL = -100

Inputs = Mapping[str, Any]


class Terms(NamedTuple):
    """A loss for each token or output, and whether it has a label. Both are `(sequences, n)`.

    `scale` is the size of the labels, from which rounding errors follow. With `by_column`, the
    model adds up the columns' means and divides by their number.
    """

    losses: Tensor
    labelled: Tensor
    scale: Tensor | float = 1.0
    by_column: bool = False

    def batch_mean(self, replicas: int = 1) -> Tensor:
        """The mean as a model takes it. Under `DataParallel` each replica takes its own."""
        parts = zip(self.losses.chunk(replicas), self.labelled.chunk(replicas), strict=True)
        axes = 0 if self.by_column else (0, 1)
        means = [part.sum(axes) / some.sum(axes).clamp(min=1) for part, some in parts]
        return torch.stack(means).mean()

    def row_means(self, inputs: Inputs, count: int) -> Tensor:
        """The mean of each of `count` rows, which is 0 without a label."""
        sums, sizes = self.losses.sum(1), self.labelled.sum(1)
        if len(sums) != count:
            starts = row_starts(inputs)[-self.losses.numel() :].to(sums.device)
            rows = (starts.cumsum(0) - 1).clamp(0, count - 1)
            sums = sums.new_zeros(count).index_add(0, rows, self.losses.flatten())
            sizes = sizes.new_zeros(count).index_add(0, rows, self.labelled.flatten().long())
        return sums / sizes.clamp(min=1)


# Gives `None` if the shapes do not suit it. The last argument is the label smoothing.
Form = Callable[[Tensor, Inputs, float], Terms | None]


def row_starts(inputs: Inputs) -> Tensor:
    """Where rows begin in a batch that a collator has packed into one sequence."""
    positions = inputs["position_ids"].flatten()
    return positions == positions[0]


def labels_of(inputs: Inputs) -> Tensor | None:
    """The batch's labels, or else where its answers start and end."""
    labels = inputs.get("labels")
    return labels if isinstance(labels, Tensor) else _spans(inputs)


def _spans(inputs: Inputs) -> Tensor | None:
    start, end = inputs.get("start_positions"), inputs.get("end_positions")
    if isinstance(start, Tensor) and isinstance(end, Tensor) and start.shape == end.shape:
        return torch.stack([start.flatten(), end.flatten()], 1).clamp(min=0)
    return None


def _of_spans(logits: Tensor, inputs: Inputs, _: float) -> Terms | None:
    """Unsmoothed, since the plain Trainer smooths only what is named `labels`."""
    spans = _spans(inputs)
    if spans is None or spans.shape != logits.shape[:-1]:
        return None
    terms = _of_classes(logits, {"labels": spans}, 0.0)
    return None if terms is None else terms._replace(by_column=True)


def _of_classes(
    logits: Tensor,
    inputs: Inputs,
    smoothing: float,
    key: str = "labels",
    shifts: bool = False,
    masks: bool = False,
) -> Terms | None:
    labels, mask = inputs.get(key), inputs.get("attention_mask")
    if not isinstance(labels, Tensor) or labels.is_floating_point() or logits.ndim < 2:
        return None
    if masks:
        if not isinstance(mask, Tensor) or mask.shape != labels.shape:
            return None
        labels = labels.masked_fill(mask == 0, NO_LABEL)
    if logits.ndim == 3 and labels.ndim == 2 and labels.shape[1] < logits.shape[1]:
        # Virtual tokens come first, as in prompt tuning.
        labels = functional.pad(labels, (logits.shape[1] - labels.shape[1], 0), value=NO_LABEL)
    if labels.numel() != logits.shape[:-1].numel() or (shifts and logits.ndim != 3):
        return None
    labels = labels.reshape(len(logits), -1).to(logits.device).long()
    if shifts:
        labels = functional.pad(labels[:, 1:], (0, 1), value=NO_LABEL)
    labelled = (labels >= 0) & (labels < logits.shape[-1])  # whatever the model's ignore_index
    losses = functional.cross_entropy(
        _widened(logits).flatten(0, -2),
        labels.masked_fill(~labelled, NO_LABEL).flatten(),
        reduction="none",
        label_smoothing=smoothing,
    )
    return Terms(losses.view_as(labels), labelled)


def _of_numbers(
    loss: Callable[..., Tensor], logits: Tensor, inputs: Inputs, _: float
) -> Terms | None:
    labels = inputs.get("labels")
    if not isinstance(labels, Tensor) or labels.numel() != logits.numel():
        return None
    logits = _widened(logits)
    labels = labels.to(logits).reshape(logits.shape)
    losses = loss(logits, labels, reduction="none").reshape(len(logits), -1)
    scale = labels.abs().amax() if loss is functional.mse_loss else 1.0
    return Terms(losses, torch.ones_like(losses, dtype=torch.bool), scale)


def _widened(logits: Tensor) -> Tensor:
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


# Where several fit a model equally well, the first is used.
FORMS: dict[str, Form] = {
    "classes": _of_classes,
    "next tokens": partial(_of_classes, shifts=True),
    "shift_labels": partial(_of_classes, key="shift_labels"),
    "attended classes": partial(_of_classes, masks=True),
    "attended next tokens": partial(_of_classes, shifts=True, masks=True),
    "spans": _of_spans,
    # These two are named as in a config's `problem_type`.
    "regression": partial(_of_numbers, functional.mse_loss),
    "multi_label_classification": partial(_of_numbers, functional.binary_cross_entropy_with_logits),
}
