"""An index that carries its weight, and the dataset that hands the weight on."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Number
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, get_worker_info

from torchlvs.linalg.devices import HOST
from torchlvs.pool import Pool

Collate = Callable[[Any], Any]


class WeightedIndex(int):
    """A row's position. Its weight travels with it, so workers need no shared state."""

    weight: float

    def __new__(cls, row: int, weight: float) -> "WeightedIndex":
        index = super().__new__(cls, row)
        index.weight = weight
        return index

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightedIndex, (int(self), self.weight)


class WeightedDataset(Dataset):
    """Wraps a dataset so that each item comes as ``(item, weight)``.

    The weight is the one that a :class:`LeveragedVolumeSampler` attached to the index, as a
    scalar tensor of torch's default dtype.

    Args:
        dataset: Anything with ``__len__`` and ``__getitem__``. Its ``__getitems__`` is used if it
            has one.

    Example:
        >>> from torch.utils.data import DataLoader
        >>> from torchlvs import LeveragedVolumeSampler
        >>> features = torch.randn(100, 3)
        >>> sampler = LeveragedVolumeSampler(features, 8)
        >>> loader = DataLoader(WeightedDataset(features), sampler=sampler, batch_size=8)
        >>> rows, weights = next(iter(loader))
        >>> rows.shape, weights.shape
        (torch.Size([8, 3]), torch.Size([8]))
    """

    def __init__(self, dataset: Any) -> None:
        self.dataset = unwrapped(dataset)
        self._dtype_in_workers: torch.dtype | None = None

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: Any) -> tuple[Any, Tensor]:
        if isinstance(index, list):  # from a BatchSampler passed as the loader's sampler
            weights = self._weights_of(index)
            return self.dataset[[int(row) for row in index]], weights
        weight = self._weights_of([index])[0]
        return self.dataset[int(index)], weight

    def __getitems__(self, indices: Sequence[int]) -> Any:
        weights, rows = self._weights_of(indices), [int(index) for index in indices]
        fetch = getattr(self.dataset, "__getitems__", None)
        items = fetch(rows) if fetch else [self.dataset[row] for row in rows]
        if isinstance(items, list) and len(items) == len(rows):
            return list(zip(items, weights.unbind(), strict=True))
        return _Batched((items, weights))

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker does not inherit the default dtype.
        return {**self.__dict__, "_dtype_in_workers": torch.get_default_dtype()}

    @staticmethod
    def collate(collate_fn: Collate) -> Collate:
        """Adapt a ``collate_fn`` for plain items, so that the loader gives ``(batch, weights)``."""
        return partial(_collate_apart, collate_fn)

    def _weights_of(self, indices: Sequence[Any]) -> Tensor:
        try:
            weights = [index.weight for index in indices]
        except AttributeError:
            raise TypeError(
                "WeightedDataset got an index without a weight. Pass "
                "sampler=LeveragedVolumeSampler(...) to the DataLoader, and put WeightedDataset "
                "outside any Subset. For plain items, index its .dataset."
            ) from None
        dtype = self._dtype_in_workers if get_worker_info() else None
        return torch.tensor(weights, dtype=dtype or torch.get_default_dtype(), device=HOST)


class _Batched(tuple):
    """What a ``__getitems__`` that collates by itself returned, and the weights."""


def _collate_apart(collate_fn: Collate, pairs: Any) -> tuple[Any, Tensor]:
    if isinstance(pairs, _Batched):
        return collate_fn(pairs[0]), pairs[1]
    items, weights = zip(*pairs, strict=True)
    return collate_fn(list(items)), torch.stack(weights)


def unwrapped(dataset: Any) -> Any:
    """The map-style dataset itself, without a :class:`WeightedDataset` around it."""
    if isinstance(dataset, WeightedDataset):
        return dataset.dataset
    if isinstance(dataset, IterableDataset) or not _is_indexable(dataset):
        raise TypeError(
            f"{type(dataset).__name__} is an iterable dataset or no dataset, and rows are drawn by "
            "position. Pass a map-style dataset, which has __len__ and __getitem__."
        )
    return dataset


def is_dataset(source: Any) -> bool:
    """Whether a sampler's source is a dataset, as opposed to features."""
    if isinstance(source, Dataset) or hasattr(source, "__getitems__"):
        return True
    if isinstance(source, list | tuple):
        first = source[0] if source else None
        is_record = isinstance(first, tuple) and not all(isinstance(x, Number) for x in first)
        return is_record or isinstance(first, Mapping)
    return _is_indexable(source) and not (
        isinstance(source, Pool | str | Mapping) or hasattr(source, "shape")
    )


def _is_indexable(value: Any) -> bool:
    return hasattr(value, "__len__") and hasattr(value, "__getitem__")
