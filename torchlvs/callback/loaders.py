"""Finding the training loader, and reading chosen rows the way that it would."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from torchlvs.data.dataset import Collate, WeightedDataset, WeightedIndex, rewrapped
from torchlvs.data.sampler import LeveragedVolumeSampler


def loader_using(sampler: LeveragedVolumeSampler, trainer: Trainer) -> Any:
    """The trainer's loader that draws from the sampler, directly or through wrappers."""
    for loader in CombinedLoader(trainer.train_dataloader).flattened:
        if any(inner is sampler for inner in _samplers_within(loader)):
            return loader
    raise ValueError(
        "The trainer's training loader does not use the callback's sampler. Pass that same object "
        "to both, as in DataLoader(WeightedDataset(dataset), sampler=sampler), and leave "
        "overfit_batches at 0."
    )


def _samplers_within(owner: Any) -> Iterator[Any]:
    for name in ("sampler", "batch_sampler"):
        if (inner := getattr(owner, name, None)) is not None and inner is not owner:
            yield inner
            yield from _samplers_within(inner)


def rows_per_batch(loader: Any) -> int | None:
    """The loader's batch size, unless a batch sampler of the user's hides it."""
    return getattr(getattr(loader, "batch_sampler", None), "batch_size", None)


def cycles_of(loader: Any, trainer: Trainer) -> float:
    """How often an epoch starts the loader, beside a longer one. It is infinite if unknown."""
    if len(CombinedLoader(trainer.train_dataloader).flattened) == 1:
        return 1
    batches = trainer.num_training_batches
    return batches if batches == math.inf else max(1, math.ceil(batches / max(1, len(loader))))


def loader_like(
    training: Any,
    dataset: Any,
    batches: list[Any],
    collate_fn: Collate | None,
    num_workers: int | None,
) -> DataLoader:
    """A loader of the given batches of rows, in the form that the training loader's have.

    The user's collate function and transfer hooks are written for that form, weights included.
    """
    weighted = carries_weights(training)
    if weighted:
        # A collate_fn for plain items is adapted to tuples, so its items get no keys.
        dataset = rewrapped(training.dataset, dataset, keep_keys=collate_fn is None)
    if collate_fn is None:
        is_batched = getattr(training, "batch_sampler", None) is not None
        collate_fn = training.collate_fn if is_batched else default_collate
    elif weighted:
        collate_fn = WeightedDataset.collate(collate_fn)
    if num_workers is None:
        num_workers = getattr(training, "num_workers", 0)
    context = getattr(training, "multiprocessing_context", None)
    return DataLoader(
        dataset,
        batch_sampler=_Indices(batches, weighted),
        collate_fn=collate_fn,
        num_workers=num_workers,
        pin_memory=getattr(training, "pin_memory", False),
        worker_init_fn=getattr(training, "worker_init_fn", None),
        multiprocessing_context=context if num_workers else None,
    )


def carries_weights(loader: Any) -> bool:
    """Whether the loader's items come with weights."""
    return isinstance(getattr(loader, "dataset", None), WeightedDataset)


def without_weights(batch: Any) -> Any:
    """The first of `(batch, weights)` or `(batch, weights, rows)`.

    Any other form is the user's own, and stays.
    """
    if not (isinstance(batch, list | tuple) and len(batch) in (2, 3)):
        return batch
    if not all(isinstance(part, Tensor) for part in batch[1:]):
        return batch
    if batch[1].ndim != 1 or not batch[1].is_floating_point():  # such as classes that are all 1
        return batch
    ends_in_rows = not batch[-1].is_floating_point()
    return batch[0] if (len(batch) == 2 or ends_in_rows) and torch.all(batch[1] == 1) else batch


class _Indices:
    def __init__(self, batches: list[Any], weighted: bool) -> None:
        self._batches, self._weighted = batches, weighted

    def __iter__(self) -> Iterator[list[int]]:
        for rows in self._batches:
            yield [WeightedIndex(row, 1.0) if self._weighted else int(row) for row in rows]

    def __len__(self) -> int:
        return len(self._batches)
