"""Rows are named by position. A pandas index looks like positions, and often is not."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlvs.checks import as_row_indices
from torchlvs.sources.arrays import Source


def as_positions(values: Any, name: str, source: Source, num_rows: int) -> np.ndarray:
    """As `as_row_indices`, and holds an index or a mask from pandas against the pool's own."""
    own = source.index if source.num_rows == num_rows else None
    if hasattr(values, "get_indexer") and values.dtype.kind != "b":
        if own is None and not _counts_from_zero(values):
            warnings.warn(
                f"{name} is a pandas index, which is read as positions in the features. That is "
                "wrong if the frame was shuffled or filtered before they were made: then pass "
                f"frame.index.get_indexer({name}). If they are positions, pass {name}.to_numpy().",
                stacklevel=4,
            )
        elif own is not None and not _are_positions(values, own):
            raise ValueError(
                f"{name} is a pandas index, and the features' frame has other rows at those "
                f"positions. Pass frame.index.get_indexer({name})."
            )
    positions = as_row_indices(values, name, num_rows)
    if hasattr(values, "iloc") and values.dtype.kind == "b" and own is not None:
        check_aligned(values, name, source)
    return positions


def check_aligned(
    values: Any, name: str, source: Source, rows: Sequence[int] | None = None
) -> None:
    """Refuse a series or frame whose index shows that it is not in the order of its rows.

    Args:
        values: One entry for each of `rows`.
        name: The argument's.
        source: The pool.
        rows: Positions in the pool. By default, all.
    """
    if not hasattr(values, "iloc") or _counts_from_zero(values.index):
        return
    index, own = list(values.index), source.index
    if own is None and (rows is None or len(rows) == source.num_rows):
        return  # the features may well have been made from the shuffled frame
    rows = list(range(source.num_rows) if rows is None else rows)
    expected = rows if own is None else list(own[rows])
    if index != expected and set(index) == set(expected):
        raise ValueError(
            f"The index of {name} holds its rows in another order. Put it in their order with "
            f".loc, or pass {name}.to_numpy() if it is in that order already."
        )
    if index != expected and index == rows:
        warnings.warn(
            f"The rows equal the index of {name}, but the features' frame has other rows at those "
            f"positions. If they came from that index, pass frame.index.get_indexer({name}.index) "
            f"as the rows. If they are positions, pass {name}.to_numpy().",
            stacklevel=4,
        )


def _counts_from_zero(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def _are_positions(labels: Any, index: Any) -> bool:
    if labels.dtype.kind not in "iu" or not ((labels >= 0) & (labels < len(index))).all():
        return not len(labels)
    return list(index[labels.to_numpy()]) == list(labels)
