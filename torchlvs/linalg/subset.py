"""A pool without some of its rows, read through the whole one so that nothing is copied."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchlvs.linalg.rows import Rows
from torchlvs.sources.arrays import EVERY_COLUMN, Source
from torchlvs.sources.reading import regroup


def with_gaps(positions: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Positions among the remaining rows, as positions among all. `gaps` is sorted."""
    return positions + np.searchsorted(gaps - np.arange(len(gaps)), positions, side="right")


def without_gaps(positions: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Undo `with_gaps`, dropping the positions that are gaps themselves."""
    positions = positions[~np.isin(positions, gaps)]
    return positions - np.searchsorted(gaps, positions)


def rows_without(rows: Rows, gaps: np.ndarray) -> Rows:
    """The rows outside the sorted global positions `gaps`, on the same device and ranks."""
    own = gaps[rows.owned(gaps)] - rows.local.start
    return Rows(_Subset(rows.source, own), rows.device, rows.processes, None)


def checksummed(rows: Rows) -> Rows:
    """Spend a pass on the checksums alone, so that rows never factorised have a fingerprint."""
    rows.scan("Checking", torch.float32, lambda *_: None)
    return rows


def fingerprint_of_first(rows: Rows, count: int) -> str:
    """The fingerprint that the first `count` rows have as a pool of their own."""
    return checksummed(rows_without(rows, np.arange(count, rows.num_rows))).fingerprint


class _Subset(Source):
    def __init__(self, whole: Source, gaps: np.ndarray) -> None:
        # Whatever the source says of its columns and its place holds for any of its rows.
        vars(self).update({k: v for k, v in vars(whole).items() if not k.startswith("_")})
        self.in_memory, self.num_rows = whole.in_memory, whole.num_rows - len(gaps)
        self._whole, self._gaps, self.index = whole, gaps, None

    def blocks(self, size: int) -> Iterator[Tensor]:
        return regroup(self._pieces(size), size)

    def take(self, rows: np.ndarray, columns: slice = EVERY_COLUMN) -> Tensor:
        return self._whole.take(with_gaps(rows, self._gaps), columns)

    def _pieces(self, size: int) -> Iterator[Tensor]:
        start = 0
        for block in self._whole.blocks(size):
            first, last = np.searchsorted(self._gaps, [start, start + len(block)])
            kept = np.delete(np.arange(len(block)), self._gaps[first:last] - start)
            start += len(block)
            yield block if first == last else block[torch.from_numpy(kept).to(block.device)]
