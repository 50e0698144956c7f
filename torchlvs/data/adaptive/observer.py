"""The work of a training step: check a batch's losses, share them among the ranks, and file them.

Nothing here waits for the device. The ranks exchange at once, and not at the end of the epoch, so
that each holds the whole state at every moment and any one of them can save it.
"""

import warnings
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchlvs.data.adaptive.journal import PADDING, Journal
from torchlvs.data.adaptive.watching import Watcher, uncompiled
from torchlvs.data.epochs import Epochs
from torchlvs.devices import HOST


class Observer:
    """Pairs each batch's losses with the watched layer's sketches."""

    def __init__(self) -> None:
        self.journal = Journal()
        self._watcher: Watcher | None = None
        self._hook: RemovableHandle | None = None
        self._has_warned = False

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_hook": None}  # a handle would pickle the layer's other hooks

    def watch(self, layer: nn.Module | None) -> None:
        """Hook this layer, in place of any other."""
        if not isinstance(layer, nn.Module | None):
            raise TypeError(
                f"layer is a {type(layer).__name__}. Pass the model's last layer itself, as in "
                "sampler.watch(model.head)."
            )
        if self._hook is not None:
            self._hook.remove()
        self._watcher = self._hook = None
        if layer is not None:
            self._watcher = Watcher()
            self._hook = layer.register_forward_hook(self._watcher, with_kwargs=True)

    def observe(self, rows: Any, losses: Any, epochs: Epochs) -> None:
        """File a batch."""
        uncompiled(self._observe)(rows, losses, epochs)

    def _observe(self, rows: Any, losses: Any, epochs: Epochs) -> None:
        rows, losses = _checked(rows, losses, epochs.num_rows)
        if epochs.stands_in:  # a trial's model is thrown away, and has often diverged
            return
        count, ranks = rows.numel(), epochs.replicas.peers().count
        # A batch that lost a few rows on one rank still makes a message of the same length.
        length = count + -count % (epochs.draw_size or 1)
        if ranks > 1:
            rows, losses = _gather_batch(rows, losses, length, ranks)
        entry = self.journal.add(rows, losses)

        def file(sketches: Tensor) -> None:
            entry["sketches"] = _gather(sketches, length, ranks, 0) if ranks > 1 else sketches

        forward = self._watcher.take() if self._watcher else None
        if forward is not None and forward.count == count:
            forward.send_to(file)
        elif self._watcher is not None and not self._has_warned:
            self._has_warned = True
            found = f"{forward.count} rows" if forward else "no forward pass with gradients"
            warnings.warn(
                f"observe got {count} rows, and the watched layer saw {found}, so this batch is "
                "not balanced. Watch a layer that the model calls once, with the rows on its first "
                "axis, and call watch before a compiled model first runs.",
                stacklevel=4,
            )


def check_rows(rows: np.ndarray, num_rows: int) -> None:
    """Refuse positions that the dataset does not have."""
    if rows.view(np.uint64).max(initial=0) >= num_rows:  # negative ones are huge there
        raise ValueError(
            f"observe got row {rows[(rows < 0) | (rows >= num_rows)][0]}, and the sampler's source "
            f"has {num_rows} rows. Pass the rows that WeightedDataset(dataset, rows=True) gives."
        )


def _as_tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def _checked(rows: Any, losses: Any, num_rows: int) -> tuple[Tensor, Tensor]:
    """Copies, as int64 and float32, each on the device that it came from."""
    rows, losses = _as_tensor(rows), _as_tensor(losses)
    is_integer = not (rows.is_floating_point() or rows.is_complex() or rows.dtype == torch.bool)
    if rows.ndim != 1 or not (is_integer or len(rows) == 0):
        raise ValueError(
            f"rows holds {rows.dtype} values of shape {tuple(rows.shape)}. Call "
            "observe(rows, losses), with the rows that WeightedDataset(dataset, rows=True) gives."
        )
    if losses.shape[:1] != rows.shape or losses.numel() != rows.numel() or losses.is_complex():
        raise ValueError(
            f"losses has shape {tuple(losses.shape)} for {len(rows)} rows. Pass one real loss for "
            'each row: use reduction="none", and average over any further axes.'
        )
    if rows.is_cpu:  # others are checked when the journal is read
        listed = rows.tolist()  # for a batch, Python is quicker than NumPy
        if listed and not 0 <= min(listed) <= max(listed) < num_rows:
            check_rows(np.array(listed), num_rows)
    return _flat_copy(rows, torch.int64), _flat_copy(losses.detach(), torch.float32)


def _flat_copy(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.ndim > 1:
        values = values.flatten()
    return values.clone() if values.dtype == dtype else values.to(dtype)


def _gather_batch(rows: Tensor, losses: Tensor, length: int, ranks: int) -> tuple[Tensor, Tensor]:
    """Both in one message, the losses as their bits."""
    bits = losses.view(torch.int32).long()
    both = torch.stack([rows.to(losses.device, non_blocking=rows.device == HOST), bits], 1)
    both = _gather(both, length, ranks, PADDING)
    return both[:, 0].clone(), both[:, 1].int().view(torch.float32)


def _gather(values: Tensor, length: int, ranks: int, filler: int) -> Tensor:
    """Every rank's rows, each rank's filled up to `length`."""
    if values.device == HOST and dist.get_backend() == "nccl":
        values = values.to("cuda", non_blocking=True)
    own = values.new_full((length, values.shape[1]), filler)
    own[: len(values)] = values
    parts = [torch.empty_like(own) for _ in range(ranks)]
    dist.all_gather(parts, own)
    return torch.cat(parts)
