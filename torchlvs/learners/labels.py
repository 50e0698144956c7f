"""Labels as people hold them, checked and turned into JSON values."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs.checks import as_row_indices

_SKIP_REMEDY = "Leave that row out, and pass it to skip if it cannot be labelled."

ClassLabel = str | int | bool


def pair_up(rows: Any, labels: list[Any], num_rows: int) -> tuple[list[int], dict[int, Any]]:
    """The positions, and the label of each. A row may repeat, but only with the same label."""
    if isinstance(rows, set | frozenset):
        raise TypeError("rows is a set, which has no order to match the labels. Pass a list.")
    given = as_list(rows, "rows")
    positions = as_row_indices(given, "rows", num_rows).tolist()
    if given and not isinstance(given[0], bool):
        positions = given
    if len(labels) != len(positions):
        raise ValueError(
            f"There are {len(labels)} labels for {len(positions)} rows. Pass one label for each "
            "row, in the same order. Nothing was recorded."
        )
    paired: dict[int, Any] = {}
    for row, label in zip(positions, labels, strict=True):
        if paired.setdefault(row, label) != label:
            raise ValueError(
                f"Row {row} is given two labels, {paired[row]!r} and {label!r}. Pass only one."
            )
    return positions, paired


def as_numbers(labels: Any) -> list[Any]:
    """A float, or a list of floats, for each row."""

    def number(value: Any, place: int) -> float:
        if is_missing(value) or (isinstance(value, Real) and math.isinf(value)):
            raise ValueError(f"labels holds {value} in place {place}. {_SKIP_REMEDY}")
        if not hasattr(value, "__float__") or isinstance(value, complex):
            raise TypeError(
                f"labels holds {value!r} in place {place}, which is not a number. Convert it, or "
                "use ActiveClassifier for classes."
            )
        return float(value)

    return [
        [number(part, place) for part in label] if isinstance(label, list) else number(label, place)
        for place, label in enumerate(as_list(labels, "labels"))
    ]


def check_same_shape(labels: Mapping[int, Any]) -> None:
    """Refuse numbers beside lists, and lists of unlike length."""
    shapes = {(len(one),) if isinstance(one, list) else (): row for row, one in labels.items()}
    if len(shapes) > 1 or (0,) in shapes:
        found = " and ".join(f"{shape} in row {row}" for shape, row in shapes.items())
        raise ValueError(
            f"The labels have the shapes {found}. Give every row one number, or every row the "
            "same number of outputs."
        )


def as_classes(labels: Any) -> list[ClassLabel]:
    """A string, an integer or a boolean for each row. Whole floats count as integers."""
    classes = []
    for place, label in enumerate(as_list(labels, "labels")):
        if isinstance(label, list) and len(label) == 1:
            label = label[0]
        if is_missing(label) or (isinstance(label, str) and not label.strip()):
            raise ValueError(f"labels holds {label!r} in place {place}. {_SKIP_REMEDY}")
        if isinstance(label, float) and label.is_integer():
            label = int(label)
        if not isinstance(label, str | int) or (isinstance(label, int) and abs(label) >= 2**63):
            raise TypeError(
                f"labels holds {label!r} in place {place}, which is not a class. Pass one string, "
                "64-bit integer or boolean for each row, or use ActiveRegressor for numbers."
            )
        # Plain types, so that an enum's member is stored and loaded as the same value.
        plain = str.__str__(label) if isinstance(label, str) else int(label)
        classes.append(label if isinstance(label, bool) else plain)
    return classes


def check_same_type(labels: Mapping[int, ClassLabel]) -> None:
    """Refuse a mix of types, in which 1, "1" and True would be told apart or merged by accident."""
    examples = {type(label): label for label in labels.values()}
    if len(examples) > 1:
        raise TypeError(
            f"The classes mix types, as in {' and '.join(map(repr, examples.values()))}. Pass "
            "only strings, only integers or only booleans."
        )


def as_list(values: Any, name: str) -> list[Any]:
    """Python values, one for each row. A single value is a list of one."""
    if isinstance(values, Mapping | set | frozenset):
        raise TypeError(f"{name} is a {type(values).__name__}. Pass a list, in the rows' order.")
    plain = _plain(values)
    return plain if isinstance(plain, list) else [plain]


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return (value if value.layout == torch.strided else value.to_dense()).tolist()
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "to_pylist"):
        value = value.to_pylist()
    elif hasattr(value, "columns"):
        value = value.to_numpy()
    elif hasattr(value, "to_list"):
        value = value.to_list()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "mM":
            raise TypeError("Dates and durations are not labels. Convert them to numbers first.")
        value = value.tolist()
    if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__iter__"):
        return value
    return [_plain(part) for part in value]


def is_missing(value: Any) -> bool:
    """Whether it is None, NaN or one of pandas' missing values."""
    # By name, because the core does not import pandas.
    is_na = type(value).__name__ in ("NAType", "NaTType")
    return value is None or is_na or (isinstance(value, float) and math.isnan(value))
