"""Sparse matrices of SciPy and torch, made dense one block at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import HOST
from torchlvs.sources.arrays import EVERY_COLUMN, Source, as_tensor, check_real, check_shape


class ScipySource(Source):
    """A SciPy sparse matrix or array of any format."""

    def __init__(self, features: Any) -> None:
        self.num_rows, self.num_columns = check_shape(features.shape)
        self.dtype = as_tensor(np.empty(0, features.dtype)).dtype
        # No other format slices rows quickly. It costs nothing if the matrix already has it.
        self._matrix = features.tocsr()

    def blocks(self, size: int) -> Iterator[Tensor]:
        """Dense copies of the rows."""
        for start in range(0, self.num_rows, size):
            yield as_tensor(self._matrix[start : start + size].toarray())

    def take(self, rows: np.ndarray, columns: slice = EVERY_COLUMN) -> Tensor:
        """The given rows, of which only these columns are made dense."""
        return as_tensor(self._matrix[rows][:, columns].toarray())


class SparseTensorSource(Source):
    """A sparse tensor of any layout, on any device."""

    def __init__(self, features: Tensor) -> None:
        check_real(features)
        self.num_rows, self.num_columns = check_shape(features.shape)
        self.dtype, self.device = features.dtype, features.device
        entries = features.detach().to_sparse_coo().coalesce()  # which sorts them by row
        # A hybrid tensor has no column indices: each of its values is a whole row.
        self._indices, self._values = entries.indices(), entries.values()
        self._starts = self._indices[0].to(HOST).numpy().searchsorted(np.arange(self.num_rows + 1))

    def blocks(self, size: int) -> Iterator[Tensor]:
        """Dense copies of the rows, made on the tensor's device."""
        for start in range(0, self.num_rows, size):
            stop = min(start + size, self.num_rows)
            entries = slice(self._starts[start], self._starts[stop])
            rows, *columns = self._indices[:, entries]
            block = self._values.new_zeros(stop - start, self.num_columns)
            yield block.index_put_((rows - start, *columns), self._values[entries])

    def take(self, rows: np.ndarray, columns: slice = EVERY_COLUMN) -> Tensor:
        """The given rows, of which only these columns are made dense."""
        counts = self._starts[rows + 1] - self._starts[rows]
        owners = np.repeat(np.arange(len(rows)), counts)
        entries = np.arange(len(owners)) + (self._starts[rows + 1] - counts.cumsum())[owners]
        chosen = torch.from_numpy(entries).to(self.device)
        values, places = self._values[chosen].to(HOST), self._indices[1:, chosen].to(HOST)
        taken, lines = self._empty(len(rows), columns).zero_(), torch.from_numpy(owners)
        if not len(places):
            return taken.index_put_((lines,), values[:, columns])
        first, stop, _ = columns.indices(self.num_columns)
        inside = (places[0] >= first) & (places[0] < stop)
        return taken.index_put_((lines[inside], places[0][inside] - first), values[inside])
