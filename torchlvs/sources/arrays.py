"""Features that can be sliced by row: what every source offers, and the dense arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, SupportsIndex

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import HOST, host_zeros

EVERY_COLUMN = slice(None)


class Source(ABC):
    """Rows that can be read again and again, and are never changed or copied whole.

    Attributes:
        column_names: A table's, or None.
        stored_epsilons: The machine epsilon of each column before it was widened to `dtype`.
        index: A pandas object's labels of its rows, or None.
    """

    num_rows: int
    num_columns: int
    dtype: torch.dtype
    device: torch.device = HOST
    in_memory: bool = True
    column_names: tuple[str, ...] | None = None
    stored_epsilons: Tensor | None = None
    index: Any = None
    _recipe: tuple[Callable[[Any], "Source"], tuple[Any]] | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return self._recipe or super().__reduce_ex__(protocol)

    def pickled_as(self, read: Callable[[Any], "Source"], features: Any) -> "Source":
        """Be pickled as the call that made this, for readers that hold closures."""
        self._recipe = read, (features,)
        return self

    @property
    def epsilons(self) -> Tensor:
        """How finely each column was rounded, as a machine epsilon: float64, on the CPU."""
        own = torch.finfo(self.dtype if self.dtype.is_floating_point else torch.float64).eps
        if self.stored_epsilons is None:
            return host_zeros(self.num_columns) + own
        return self.stored_epsilons.clamp(min=own)

    @abstractmethod
    def blocks(self, size: int) -> Iterator[Tensor]:
        """Every row in order, `size` at a time. A block is valid until the next is asked for."""

    def take(self, rows: np.ndarray, columns: slice = EVERY_COLUMN) -> Tensor:
        """The given rows on the CPU. Without random access, this reads up to the last of them."""
        taken = self._empty(len(rows), columns)
        start, last = 0, rows.max(initial=-1)
        for block in self.blocks(max(1, 2**20 // self.num_columns)) if len(rows) else ():
            inside = np.flatnonzero((rows >= start) & (rows < start + len(block)))
            found = pick_rows(block[:, columns], rows[inside] - start)
            taken[torch.from_numpy(inside)] = found
            start += len(block)
            if start > last:
                break
        return taken

    def take_in_place(self, rows: np.ndarray) -> Tensor:
        """The given rows, on the source's device if it can gather them there."""
        return self.take(rows)

    def _empty(self, num_rows: int, columns: slice) -> Tensor:
        width = len(range(self.num_columns)[columns])
        return torch.empty(num_rows, width, dtype=self.dtype, device=HOST)


class TensorSource(Source):
    """A dense tensor on any device."""

    def __init__(self, features: Tensor) -> None:
        check_real(features)
        self.num_rows, self.num_columns = check_shape(features.shape)
        self.dtype, self.device = features.dtype, features.device
        self._features = features.detach()

    def blocks(self, size: int) -> Iterator[Tensor]:
        """Views of the tensor."""
        return (self._features[start : start + size] for start in range(0, self.num_rows, size))

    def take(self, rows: np.ndarray, columns: slice = EVERY_COLUMN) -> Tensor:
        """The given rows, by one gather on the tensor's device."""
        return pick_rows(self._features[:, columns], rows)

    def take_in_place(self, rows: np.ndarray) -> Tensor:
        """The given rows, which stay on the tensor's device."""
        return self._features.index_select(0, torch.from_numpy(rows).to(self.device))


class ArraySource(Source):
    """A NumPy array or a memory map."""

    def __init__(self, features: np.ndarray) -> None:
        self.num_rows, self.num_columns = check_shape(features.shape)
        self.dtype = as_tensor(features[:0]).dtype
        self.in_memory = not isinstance(features, np.memmap)
        self._features = features

    def blocks(self, size: int) -> Iterator[Tensor]:
        """Views of the array, where torch can read its layout."""
        for start in range(0, self.num_rows, size):
            yield as_tensor(self._features[start : start + size])

    def take(self, rows: np.ndarray, columns: slice = EVERY_COLUMN) -> Tensor:
        """The given rows, touching no others."""
        return as_tensor(self._features[rows, columns])


class OnDemandSource(Source):
    """Any other array whose row slices NumPy can convert, such as one of HDF5 or Zarr."""

    def __init__(self, features: Any) -> None:
        self.num_rows, self.num_columns = check_shape(features.shape)
        self._features, self.in_memory = features, hasattr(features, "columns")
        self.dtype = as_tensor(np.asarray(features[:1])).dtype

    def blocks(self, size: int) -> Iterator[Tensor]:
        """Slices of the array, converted one at a time."""
        for start in range(0, self.num_rows, size):
            yield as_tensor(np.asarray(self._features[start : start + size])).to(self.dtype)


def pick_rows(features: Tensor, rows: np.ndarray) -> Tensor:
    """Gather rows where the tensor is, and bring them to the CPU."""
    return features.index_select(0, torch.from_numpy(rows).to(features.device)).to(HOST)


def as_tensor(array: np.ndarray) -> Tensor:
    """View an array as a tensor that will only be read, copying it where torch cannot view it."""
    if array.dtype.kind not in "fiub":
        raise TypeError(f"features has dtype {array.dtype}. Pass real numbers, one column each.")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    if array.dtype.kind == "u" or array.itemsize > 8:
        array = array.astype(np.float64)
    strides_fit = all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if not (strides_fit and array.dtype.isnative and array.flags.aligned and array.size):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    if not array.flags.writeable:
        # torch warns about read-only memory although nothing here writes to it.
        layout = {**array.__array_interface__, "data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=layout, owner=array))
    return torch.from_numpy(array)


def check_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """The numbers of rows and columns of a matrix, refusing any other shape."""
    if len(shape) != 2 or shape[1] == 0:
        raise ValueError(
            f"features has shape {tuple(shape)}. Pass a 2-D array with one row per example and "
            "at least one column, such as features.reshape(len(features), -1)."
        )
    return shape[0], shape[1]


def check_real(features: Tensor) -> None:
    """Refuse a tensor that does not hold plain real numbers."""
    if features.is_quantized or features.is_nested:
        raise TypeError("features is quantized or nested. Pass a plain tensor.")
    if features.is_complex():
        raise TypeError("features is complex. Pass its real and imaginary parts as columns.")
