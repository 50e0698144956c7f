"""Finding the training loader, and reading chosen rows the way that it would."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from torchlvs.data._dataset import Collate, WeightedDataset, WeightedIndex
from torchlvs.data._sampler import LeveragedVolumeSampler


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
    if collate_fn is None:
        is_batched = getattr(training, "batch_sampler", None) is not None
        collate_fn = training.collate_fn if is_batched else default_collate
    elif weighted:
        collate_fn = WeightedDataset.collate(collate_fn)
    if num_workers is None:
        num_workers = getattr(training, "num_workers", 0)
    context = getattr(training, "multiprocessing_context", None)
    return DataLoader(
        WeightedDataset(dataset) if weighted else dataset,
        batch_sampler=_Indices(batches, weighted),
        collate_fn=collate_fn,
        num_workers=num_workers,
        pin_memory=getattr(training, "pin_memory", False),
        worker_init_fn=getattr(training, "worker_init_fn", None),
        multiprocessing_context=context if num_workers else None,
    )


def carries_weights(loader: Any) -> bool:
    """Whether the loader's items are ``(item, weight)``."""
    return isinstance(getattr(loader, "dataset", None), WeightedDataset)


def without_weights(batch: Any) -> Any:
    """The first half of ``(batch, weights)``. Any other form is the user's own, and stays."""
    is_pair = isinstance(batch, list | tuple) and len(batch) == 2
    if is_pair and isinstance(batch[1], Tensor) and torch.all(batch[1] == 1):
        return batch[0]
    return batch


class _Indices:
    def __init__(self, batches: list[Any], weighted: bool) -> None:
        self._batches, self._weighted = batches, weighted

    def __iter__(self) -> Iterator[list[int]]:
        for rows in self._batches:
            yield [WeightedIndex(row, 1.0) if self._weighted else int(row) for row in rows]

    def __len__(self) -> int:
        return len(self._batches)
