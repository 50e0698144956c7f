"""Matching columns by name, so that a frame in another order gives the same numbers."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchlvs.sources.arrays import EVERY_COLUMN, Source

_NAMES_SHOWN = 5


def match_columns(source: Source, names: Sequence[str] | None, subject: str = "features") -> Source:
    """`source` with its columns in the order of `names`, or an error that says which differ.

    Where either side has no names, or only a frame's default ones, columns count by position.
    """
    own = source.column_names
    if own is None or names is None or own == tuple(names):
        return source
    place = {name: number for number, name in enumerate(own)}
    if len(place) == len(own) and sorted(own) == sorted(names):
        return _Reordered(source, [place[name] for name in names])
    if _are_defaults(own) or _are_defaults(names):
        return source
    expected = set(names)
    faults = {
        "lacks": [name for name in names if name not in place],
        "has the unknown": [name for name in own if name not in expected],
    }
    found = " and ".join(f"{fault} {_listed(bad)}" for fault, bad in faults.items() if bad)
    raise ValueError(
        f"{subject} {found or 'repeats a column name and has another order'}. Pass the columns "
        f"{_listed(names)}, or an array without names to match them by position."
    )


class NamedInputs(nn.Module):
    """A module that remembers the names of the columns that it was fitted on.

    They travel in the state dict's metadata, so its keys stay those of the parameters.
    """

    column_names: tuple[str, ...] | None = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.column_names is not None and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["column_names"] = list(self.column_names)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *args: Any, **kwargs: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args, **kwargs)
        if any(key.startswith(prefix) for key in state_dict):
            names = local_metadata.get("column_names")
            self.column_names = None if names is None else tuple(names)


class _Reordered(Source):
    def __init__(self, source: Source, order: list[int]) -> None:
        assert source.column_names is not None
        self._source, self._order = source, order
        self.num_rows, self.num_columns = source.num_rows, source.num_columns
        self.dtype, self.device, self.in_memory = source.dtype, source.device, source.in_memory
        self.column_names = tuple(source.column_names[number] for number in order)
        self.stored_epsilons = source.epsilons[order]

    def blocks(self, size: int) -> Iterator[Tensor]:
        return (block[:, self._order] for block in self._source.blocks(size))

    def take(self, rows: np.ndarray, columns: slice = EVERY_COLUMN) -> Tensor:
        return self._source.take(rows)[:, self._order[columns]]


def _are_defaults(names: Sequence[str]) -> bool:
    """Whether these are what pandas or polars calls the columns of a bare array."""
    return all(re.fullmatch(f"(column_)?{number}", name) for number, name in enumerate(names))


def _listed(names: Sequence[str]) -> str:
    shown, more = ", ".join(map(repr, names[:_NAMES_SHOWN])), len(names) - _NAMES_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown
