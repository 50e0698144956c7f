"""Learn from a sheet's weights what its lost record would have said.

A leveraged row weighs τ/l, where l is its leverage among the columns that `select` used. So
weight times leverage is constant for the right pool and the right columns, and for no others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from torchlvs.cli.pool_file import PoolFile
from torchlvs.cli.sheets.sheet import rounding_error
from torchlvs.pool import Pool, factors_of

_MIN_ROWS = 8
_MAX_ROWS = 200
_MAX_TRIALS = 1000
_MAX_FEATURES = 200
_EXACT = 1e-6
# Leverage moves by less than this when a column goes, so coarser weights cannot tell.
_COARSEST_ROUNDING = 0.02
# Other methods' weights miss by far more than this.
_NEAR_MISS = 0.03


@dataclass
class Evidence:
    """The rows of a sheet whose weights say something about leverage."""

    rows: np.ndarray
    weights: np.ndarray
    tolerance: float

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray) -> "Evidence | None":
        """Return `None` where the weights are too few, too even or too coarse."""
        error = rounding_error(weights) / weights
        telling = np.flatnonzero((weights > 1) & (error < _COARSEST_ROUNDING))[:_MAX_ROWS]
        if len(np.unique(weights[telling])) < _MIN_ROWS:
            return None
        return cls(rows[telling], weights[telling], float(np.sqrt(np.mean(error[telling] ** 2))))

    def verdict(self, pool: Pool, precise: bool) -> bool | None:
        """Whether the weights come from this pool. `None` means that they follow no leverage."""
        factors = factors_of(pool)
        squares = (factors.whiten(self.rows) @ factors.spectrum.axes).square().numpy()
        misfit = self._least_misfit(squares, factors.spectrum.log_squares)
        if misfit <= 1.5 * self.tolerance + (1e-7 if precise else 1e-3):
            return True
        return False if misfit < _NEAR_MISS else None

    def columns_left_out(self, pool: PoolFile) -> list[str] | None:
        """Find the columns without which the weights fit best, or `None` if several sets do."""
        spans = pool.coding.spans()
        if pool.coding.matrix or pool.features.shape[1] > _MAX_FEATURES:
            return []
        mean = pool.features.mean(axis=0)
        gram = pool.features.T @ pool.features - len(pool) * np.outer(mean, mean)
        centred = pool.features[self.rows] - mean

        def misfit_without(names: set[str]) -> float:
            kept = np.r_[tuple(span for name, span in spans.items() if name not in names)]
            values, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)])
            real = values > 1e-13 * values[-1]
            squares = (centred[:, kept] @ vectors[:, real]) ** 2 / values[real]
            intercept = np.full((len(squares), 1), 1 / len(pool))
            return self._least_misfit(
                np.c_[intercept, squares], np.r_[np.inf, np.log(values[real])]
            )

        dropped = _search(list(spans), misfit_without, 1.5 * self.tolerance + 1e-7)
        return None if dropped is None else [name for name in spans if name in dropped]

    def _least_misfit(self, squares: np.ndarray, log_spectrum: np.ndarray) -> float:
        """The spread of log(weight · leverage), under the ridge that makes it least."""
        finite = log_spectrum[np.isfinite(log_spectrum)]
        if not len(finite):
            return np.inf
        low, high = finite.min() - 25, finite.max() + 10
        for points in (65, *[9] * 12):
            log_ridges = np.linspace(low, high, points)
            shares = np.exp(-np.logaddexp(0, log_ridges - log_spectrum[:, None]))
            ratios = self.weights[:, None] * (squares @ shares)
            ratios /= np.quantile(ratios, 0.4, axis=0)
            # A row that was drawn twice weighs twice as much.
            repeats = np.maximum(np.rint(ratios), 1)
            repeats[abs(ratios / repeats - 1) > 0.05] = 1
            misfits = np.log(ratios / repeats).std(axis=0)
            best = int(misfits.argmin())
            low, high = log_ridges[max(best - 1, 0)], log_ridges[min(best + 1, points - 1)]
        return float(misfits[best])


def _search(
    names: list[str], misfit_without: Callable[[set[str]], float], goal: float
) -> set[str] | None:
    """Drop or restore one or two columns at a time, for as long as the misfit falls."""
    misfits: dict[frozenset[str], float] = {}

    def misfit(dropped: frozenset[str]) -> float:
        if dropped not in misfits:
            affordable = len(dropped) < len(names) and len(misfits) < _MAX_TRIALS
            misfits[dropped] = misfit_without(set(dropped)) if affordable else np.inf
        return misfits[dropped]

    dropped: frozenset[str] = frozenset()
    while misfit(dropped) > goal:
        for size in (1, 2):
            steps = (dropped ^ set(step) for step in combinations(names, size))
            best = min(steps, key=misfit, default=dropped)
            if misfit(best) < misfit(dropped):
                break
        else:
            return set(dropped)
        dropped = best
    # Columns that nearly determine each other cannot be told apart by rounded weights.
    rivals = [dropped ^ {name} for name in names]
    rivals += [dropped ^ {out, kept} for out in dropped for kept in names if kept != out]
    if goal > _EXACT and any(misfit(rival) <= goal for rival in rivals):
        return None
    return set(dropped)
