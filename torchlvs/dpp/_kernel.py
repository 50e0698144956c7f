"""A checked kernel whose entries can be read, whatever form the user gave it in."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchlvs._checks import as_row_indices, check_finite
from torchlvs.linalg.arrays import as_tensor
from torchlvs.linalg.devices import device_for, full_precision
from torchlvs.linalg.frame import storage_dtype
from torchlvs.linalg.rows import MAX_SHORTER_SIDE

KernelFunction = Callable[[Tensor, Tensor], Tensor]

_DIAGONAL_BLOCK = 128


class Kernel:
    """Entries in float64, on the input's device if that has float64.

    Attributes:
        home: The input's device, where results go.
        device: Where the entries are.
        dtype: The dtype in which the entries were given or computed.
        result_dtype: The dtype of results: float64, unless the input is a narrower float.
        noise: The relative size up to which an eigenvalue or a pivot may be a rounded zero.
        tolerance: The relative size up to which asymmetry or negativity is taken for rounding.
    """

    def __init__(self, kernel: Any, features: Any) -> None:
        check_form(kernel, features)
        self._function: KernelFunction | None = kernel if callable(kernel) else None
        self._is_matrix = features is None
        name = "kernel" if self._is_matrix else "features"
        self._values = as_matrix(kernel if self._is_matrix else features, name)
        self.size, self.home = len(self._values), self._values.device
        self.device = device_for(self.home, torch.float64)
        self.result_dtype = storage_dtype(self._values.dtype)
        self.dtype = self._values.dtype if self._is_matrix else torch.float64
        if self._function is not None:
            self._values = self._values.to(self.result_dtype)
            self.dtype = evaluate(self._function, self._values[:1], self._values[:1]).dtype
        self.noise = max(1e-14, min(2 * _eps(self.dtype), 1e-3))
        self.tolerance = tolerance_for(_eps(self.dtype))
        if self._is_matrix:
            self._check_square()

    def block(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> Tensor:
        """The entries in the given rows and columns."""
        down, across = self._index(rows), self._index(columns)
        if self._is_matrix:
            if isinstance(down, Tensor) and isinstance(across, Tensor):
                down = down[:, None]
            return self._widen(self._values[down, across])
        left, right = self._values[down], self._values[across]
        if self._function is None:
            return self._widen(left) @ self._widen(right).T
        return self._widen(evaluate(self._function, left, right))

    def diagonal(self) -> Tensor:
        """Every diagonal entry."""
        if self._is_matrix:
            return self._widen(self._values.diagonal()).clone()
        diagonal = torch.empty(self.size, dtype=torch.float64, device=self.device)
        for start in range(0, self.size, _DIAGONAL_BLOCK):
            span = slice(start, start + _DIAGONAL_BLOCK)
            block = self.block(span, span)
            self._check_symmetric(block, start)
            diagonal[span] = block.diagonal()
        return diagonal

    def dense(self) -> Tensor:
        """The whole matrix, made exactly symmetric."""
        if self.size > MAX_SHORTER_SIDE:
            raise ValueError(
                f"The kernel has {self.size:,} rows, and at most {MAX_SHORTER_SIDE:,} can be "
                "decomposed. Pass a factor of it as features, such as Nyström features, or a "
                'kernel function with sampler="intermediate".'
            )
        matrix = self.block(slice(None), slice(None))
        self._check_symmetric(matrix)
        return matrix / 2 + matrix.T / 2

    def check_semidefinite(self) -> None:
        """Check a given matrix without decomposing it. A function is checked only where read."""
        if not self._is_matrix:
            return
        matrix = self.dense()
        if matrix.any():
            matrix /= matrix.abs().max()
            matrix.diagonal().add_(self.tolerance * torch.linalg.matrix_norm(matrix))
            if torch.linalg.cholesky_ex(matrix).info:
                refuse_indefinite("its Cholesky factorisation fails")

    def _index(self, positions: np.ndarray | slice) -> Tensor | slice:
        if isinstance(positions, slice):
            return positions
        return torch.from_numpy(positions).to(self.home)

    def _widen(self, values: Tensor) -> Tensor:
        return values.to(self.device).to(torch.float64)

    def _check_square(self) -> None:
        if self._values.shape[1] != self.size:
            raise ValueError(
                f"kernel has shape {tuple(self._values.shape)}, which is not square. Pass an "
                "n × n matrix, or pass an n × d factor as features."
            )

    def _check_symmetric(self, block: Tensor, start: int = 0) -> None:
        gap = (block - block.T).abs_()
        if gap.max() > self.tolerance * block.abs().max():
            row, column = divmod(int(gap.argmax()), len(block))
            entry, mirrored = float(block[row, column]), float(block[column, row])
            raise ValueError(
                f"kernel is not symmetric: entry ({start + row}, {start + column}) is {entry:g}, "
                f"and its mirror image is {mirrored:g}. If that is rounding, pass "
                "(kernel + kernel.T) / 2; if it is a factor, pass it as features."
            )


def _eps(dtype: torch.dtype) -> float:
    return torch.finfo(dtype if dtype.is_floating_point else torch.float64).eps


def tolerance_for(epsilon: float) -> float:
    """Room for a long computation, and for a float64 kernel that was computed in float32."""
    return max(1e-6, min(100 * epsilon, 1e-2))


def check_form(kernel: Any, features: Any) -> None:
    """Refuse arguments that do not name exactly one kernel."""
    if callable(kernel) and features is None:
        raise TypeError("kernel is a function. Pass the rows to apply it to as features.")
    if not callable(kernel) and (kernel is None) == (features is None):
        raise TypeError(
            "Pass either kernel, an n × n matrix, or features, an n × d factor of it. "
            "Only a kernel function goes together with features."
        )


def as_matrix(values: Any, name: str) -> Tensor:
    """A finite real matrix that is not empty, as a tensor that will only be read."""
    try:
        matrix = values.detach() if isinstance(values, Tensor) else as_tensor(np.asarray(values))
        if matrix.is_complex() or matrix.layout != torch.strided:
            raise TypeError("it is complex or sparse")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a dense matrix of real numbers. Pass a tensor.") from error
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}. Pass a matrix with at least one entry."
        )
    check_finite(matrix, name)
    return matrix


def as_distinct_items(values: Any, name: str, num_items: int) -> np.ndarray:
    """Positions or a mask, where dropping a repeat would answer another question."""
    items = as_row_indices(values, name, num_items)
    if len(items) < len(values):
        listed = values.tolist() if hasattr(values, "tolist") else list(values)
        is_mask = len(listed) == num_items and np.array_equal(np.flatnonzero(listed), items)
        if not is_mask:
            raise ValueError(f"{name} names an item twice. Pass distinct positions.")
    return items


def evaluate(function: KernelFunction, left: Tensor, right: Tensor) -> Tensor:
    """Call the user's kernel function, and check what it returns."""
    with torch.no_grad(), full_precision(left.device):
        block = as_matrix(function(left, right), "The kernel function's result")
    if block.shape != (len(left), len(right)):
        raise ValueError(
            f"The kernel function gave shape {tuple(block.shape)} for blocks of {len(left)} and "
            f"{len(right)} rows. It must give one entry for each pair of rows."
        )
    return block


def refuse_indefinite(evidence: str) -> NoReturn:
    """Raise the error for a kernel with a negative direction."""
    raise ValueError(
        f"kernel is not positive semi-definite: {evidence}. Pass a Gram matrix, or add a multiple "
        "of the identity."
    )


def check_within_rank(k: int, rank: int) -> None:
    """Refuse a size at which every determinant is zero."""
    if k > rank:
        raise ValueError(
            f"k={k} is above the kernel's rank of {rank}, so every set of that size has "
            "probability zero. Lower k, or add a multiple of the identity to the kernel."
        )
