"""Checks of arguments at the public edge. Each error names the argument and the remedy."""

import math
import operator
import warnings
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

Ridge = float | Literal["auto"]


def check_integer(value: Any, name: str, minimum: int | None = 1) -> int:
    """Return `value` as an int, refusing fractions, booleans and values below `minimum`."""
    value = _plain(value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or hasattr(value, "shape"):
        kind = ValueError if isinstance(value, Real) else TypeError
        raise kind(f"{name}={value!r} is not a whole number. Pass an int.")
    number = operator.index(value)
    if minimum is not None and number < minimum:
        raise ValueError(f"{name}={number} is too small. Pass at least {minimum}.")
    return number


def check_flag(value: Any, name: str) -> bool:
    """Return a bool for True, False, 1 or 0. The text "False" would otherwise count as true."""
    value = _plain(value)
    if not isinstance(value, int) or value not in (0, 1):
        raise TypeError(f"{name}={value!r} is not valid. Pass True or False.")
    return bool(value)


def check_penalty(value: Any, name: str = "ridge", also: str = "") -> float:
    """Return a finite number that is not negative."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name}={value!r} is not valid. Pass a finite number, 0 or more{also}.")
    return float(value)


def check_ridge(ridge: Any) -> Ridge:
    """Return `"auto"` or a valid penalty."""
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


def as_float64(values: Any, name: str, allow_nan: bool = False) -> Tensor:
    """Copy a small array of real numbers to the CPU, in float64. Missing values count as NaN."""
    try:
        array = _as_array(values)
        if array.dtype.kind in "cmMV":
            raise TypeError(f"they are {array.dtype}")
        is_text = array.dtype.kind in "SUT"
        if array.dtype == object:
            is_text = any(isinstance(value, str | bytes) for value in array.flat)
            # pandas' NA, which cannot be made a float.
            missing = [type(value).__name__ == "NAType" for value in array.flat]
            array = np.where(np.reshape(missing, array.shape), np.nan, array)
        tensor = torch.from_numpy(np.array(array, dtype=np.float64, order="C", ndmin=1))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be real numbers ({error}). Pass a numeric tensor or array."
        ) from error
    if is_text:
        warnings.warn(f"{name} holds text, which is read as numbers. Pass numbers.", stacklevel=3)
    check_finite(tensor.masked_fill(tensor.isnan(), 0) if allow_nan else tensor, name)
    return tensor


def as_classes(values: Any, name: str, num_rows: int, num_classes: int) -> Tensor:
    """Copy one class number per row to the CPU, as int64."""
    try:
        numbers = as_float64(values, name)
    except TypeError as error:
        raise TypeError(
            f"{name} must be class numbers. Number the classes from 0, for instance with "
            "numpy.unique(labels, return_inverse=True), or use ActiveClassifier, which takes names."
        ) from error
    if numbers.shape not in ((num_rows,), (num_rows, 1)):
        raise ValueError(
            f"{name} has shape {tuple(numbers.shape)}. Pass one class per row: ({num_rows},)."
        )
    numbers = numbers.flatten()
    invalid = (numbers != numbers.round()) | (numbers < 0) | (numbers >= num_classes)
    if invalid.any():
        row = int(invalid.nonzero()[0])
        raise ValueError(
            f"{name} holds {numbers[row]:g} in row {row}. Pass whole numbers from 0 to "
            f"{num_classes - 1}, or raise num_classes."
        )
    return numbers.long()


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
    rows = _as_array(sorted(values) if isinstance(values, set | frozenset) else values)
    if rows.dtype == bool and rows.shape == (num_rows,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} holds {rows.dtype} values of shape {rows.shape}. Pass a flat list of "
            f"integer row positions, or a boolean mask of length {num_rows}."
        )
    if isinstance(values, list | tuple) and any(isinstance(_plain(v), bool) for v in values):
        raise ValueError(f"{name} mixes booleans with row positions. Pass one kind or the other.")
    if _is_a_column(rows, num_rows):
        raise ValueError(
            f"{name} repeats a few values over {len(rows)} entries, like a column with a value for "
            f"each row. Pass a boolean mask of length {num_rows}, such as {name} == 1, or the "
            "distinct positions of the rows."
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


def _is_a_column(rows: np.ndarray, num_rows: int) -> bool:
    """Whether integers are a flag or a class for each row, which only look like positions."""
    distinct = np.unique(rows)
    if len(distinct) == len(rows):
        return False
    if np.isin(distinct, (0, 1)).all():
        return len(rows) >= min(num_rows, 10)
    return len(rows) == num_rows and 2 * len(distinct) <= num_rows


def _plain(value: Any) -> Any:
    """The Python number in a NumPy scalar, or in an array or tensor of one element."""
    is_single = isinstance(value, Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1
    return value.item() if is_single else value


def _as_array(values: Any) -> np.ndarray:
    """A NumPy array of the same values, from any device, with NaN for those that are masked."""
    if isinstance(values, Tensor):
        dense = (values if values.layout == torch.strided else values.to_dense()).detach().cpu()
        return (dense.double() if dense.is_floating_point() else dense).numpy(force=True)
    if isinstance(values, list | tuple) and any(isinstance(value, Tensor) for value in values):
        kinds = {isinstance(v, Tensor) and (v.device, v.dtype, v.shape) for v in values}
        if len(kinds) == 1:
            return _as_array(torch.stack(values))  # one transfer
        return np.array([_as_array(value) for value in values])
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.ma.filled(values.astype(object), math.nan)
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]):
        return np.array([_as_array(value) for value in array])  # a column of vectors
    return array
