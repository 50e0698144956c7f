"""Checks of arguments at the public edge. Each error names the argument and the remedy."""

import math
import operator
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

Ridge = float | Literal["auto"]


def check_integer(value: Any, name: str, minimum: int | None = 1) -> int:
    """Return ``value`` as an int, refusing fractions, booleans and values below ``minimum``."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        kind = ValueError if isinstance(value, Real) else TypeError
        raise kind(f"{name}={value!r} is not a whole number. Pass an int.")
    number = operator.index(value)
    if minimum is not None and number < minimum:
        raise ValueError(f"{name}={number} is too small. Pass at least {minimum}.")
    return number


def check_penalty(value: Any, name: str = "ridge", also: str = "") -> float:
    """Return a finite number that is not negative."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name}={value!r} is not valid. Pass a finite number, 0 or more{also}.")
    return float(value)


def check_ridge(ridge: Any) -> Ridge:
    """Return ``"auto"`` or a valid penalty."""
    if isinstance(ridge, str) and ridge == "auto":
        return "auto"
    return check_penalty(ridge, also=', or "auto"')


def check_finite(values: Tensor, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinity, naming the first row that holds one."""
    finite = values.isfinite()
    if not finite.all():
        row, *column = (~finite).nonzero()[0].tolist()
        place = f"row {first_row + row}" + (f", column {column[0]}" if column else "")
        raise ValueError(
            f"{name} holds {values[(row, *column)].item()} in {place}. "
            "Fill in or drop the rows with NaN or infinity."
        )


def as_float64(values: Any, name: str) -> Tensor:
    """Copy a small array of finite real numbers to the CPU, in float64."""
    if isinstance(values, Tensor) and not values.is_complex():
        tensor = torch.atleast_1d(values.detach().cpu().to(torch.float64, copy=True))
    else:
        try:
            if isinstance(values, Tensor) or np.iscomplexobj(values):
                raise TypeError("they are complex")
            tensor = torch.from_numpy(np.array(values, dtype=np.float64, order="C", ndmin=1))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be real numbers ({error}). Pass a numeric tensor or array."
            ) from error
    check_finite(tensor, name)
    return tensor


def as_weights(values: Any, name: str, num_rows: int) -> Tensor:
    """Copy one weight per row to the CPU, refusing negative ones."""
    weights = as_float64(values, name)
    if weights.shape != (num_rows,):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}. Pass one value per row: ({num_rows},)."
        )
    if (weights < 0).any():
        row = int((weights < 0).nonzero()[0])
        raise ValueError(
            f"{name} is negative in row {row} ({weights[row]:g}). Pass values of 0 or more."
        )
    return weights


def as_row_indices(values: Any, name: str, num_rows: int) -> np.ndarray:
    """Turn row positions, or a mask over the rows, into distinct int64 positions in order."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().numpy()
    rows = np.asarray(sorted(values) if isinstance(values, set | frozenset) else values)
    if rows.dtype == bool and rows.shape == (num_rows,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} holds {rows.dtype} values of shape {rows.shape}. Pass a flat list of "
            f"integer row positions, or a boolean mask of length {num_rows}."
        )
    outside = (rows < 0) | (rows >= num_rows)
    if outside.any():
        raise ValueError(
            f"{name} names row {rows[outside][0]}, outside the pool. "
            f"Pass positions from 0 to {num_rows - 1}."
        )
    return distinct_in_order(rows.astype(np.int64))


def distinct_in_order(rows: np.ndarray) -> np.ndarray:
    """Drop repeats, keeping each row's first place."""
    return rows[np.sort(np.unique(rows, return_index=True)[1])]
