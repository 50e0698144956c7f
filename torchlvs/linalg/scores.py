"""A non-negative number for each row, from which rows are drawn in proportion."""

from functools import cached_property

import numpy as np

from torchlvs.linalg.processes import Processes


class Scores:
    """Float64 scores on the CPU. Each process holds those of its own rows; indices are global.

    Args:
        local: This process's scores.
        start: The global index of this process's first row.
        processes: The processes that hold the other rows.
    """

    processes = Processes()  # for scores that earlier releases pickled

    def __init__(
        self, local: np.ndarray, start: int = 0, processes: Processes | None = None
    ) -> None:
        self.local, self.start, self.processes = local, start, processes or Processes()
        self.total = float(self._shard_bounds[-1])

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The scores of the given rows."""
        if self.processes.count == 1:
            return self.local[indices]
        own = self._owned(indices)
        values = np.zeros(indices.shape)
        values[own] = self.local[indices[own] - self.start]
        return self.processes.sum_array(values)

    def locate(self, uniforms: np.ndarray) -> np.ndarray:
        """Turn uniforms on [0, 1) into independent rows, never one whose score is zero."""
        targets = np.minimum(uniforms * self.total, np.nextafter(self.total, 0))
        low, high = self._shard_bounds[self.processes.own : self.processes.own + 2]
        own = (targets >= low) & (targets < high)
        indices = np.zeros(targets.shape, dtype=np.int64)
        if own.any():
            inside = np.minimum(targets[own] - low, np.nextafter(self._cumulative[-1], 0))
            indices[own] = self.start + self._cumulative.searchsorted(inside, side="right")
        return self.processes.sum_array(indices)

    def without(self, indices: np.ndarray) -> "Scores":
        """The same scores, with those of the given rows set to zero."""
        if not len(indices):
            return self
        local = self.local.copy()
        local[indices[self._owned(indices)] - self.start] = 0
        return Scores(local, self.start, self.processes)

    @cached_property
    def _shard_bounds(self) -> np.ndarray:
        return np.cumsum([0.0, *self.processes.gather(float(self.local.sum()))])

    @cached_property
    def _cumulative(self) -> np.ndarray:
        # In float32 this sum would stall, and torch.multinomial stops at 2²⁴ rows.
        return np.cumsum(self.local)

    def _owned(self, indices: np.ndarray) -> np.ndarray:
        return (indices >= self.start) & (indices < self.start + len(self.local))
