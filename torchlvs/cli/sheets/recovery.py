"""Learn from a sheet's weights what its lost record would have said.

A leveraged row weighs τ/l, where l is its leverage among the columns that ``select`` used. So
weight times leverage is constant for the right pool and the right columns, and for no others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchlvs.cli.pool_file import PoolFile
from torchlvs.cli.sheets.sheet import rounding_error
from torchlvs.pool import Pool, factors_of

_MIN_ROWS = 8
_MAX_ROWS = 500
_MAX_FEATURES = 200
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
        """Return ``None`` where the weights are too few, too even or too coarse."""
        error = rounding_error(weights) / weights
        telling = np.flatnonzero((weights > 1) & (error < _COARSEST_ROUNDING))[:_MAX_ROWS]
        if len(np.unique(weights[telling])) < _MIN_ROWS:
            return None
        return cls(rows[telling], weights[telling], float(np.sqrt(np.mean(error[telling] ** 2))))

    def verdict(self, pool: Pool, precise: bool) -> bool | None:
        """Whether the weights come from this pool. ``None`` means from another method, if at all."""
        factors = factors_of(pool)
        squares = (factors.whiten(self.rows) @ factors.spectrum.axes).square().numpy()
        misfit = self._least_misfit(squares, factors.spectrum.log_squares)
        if misfit <= 1.5 * self.tolerance + (1e-7 if precise else 1e-3):
            return True
        return False if misfit < _NEAR_MISS else None

    def columns_left_out(self, pool: PoolFile) -> list[str]:
        """Drop columns one at a time, for as long as that explains the weights better."""
        spans = pool.coding.spans()
        if pool.coding.matrix or pool.features.shape[1] > _MAX_FEATURES:
            return []
        mean = pool.features.mean(axis=0)
        gram = pool.features.T @ pool.features - len(pool) * np.outer(mean, mean)
        centred = pool.features[self.rows] - mean

        def misfit_without(names: list[str]) -> float:
            kept = np.r_[tuple(span for name, span in spans.items() if name not in names)]
            values, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)])
            real = values > 1e-13 * values[-1]
            squares = (centred[:, kept] @ vectors[:, real]) ** 2 / values[real]
            intercept = np.full((len(squares), 1), 1 / len(pool))
            return self._least_misfit(
                np.c_[intercept, squares], np.r_[np.inf, np.log(values[real])]
            )

        return _eliminate(list(spans), misfit_without, 1.5 * self.tolerance + 1e-7)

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


def _eliminate(
    names: list[str], misfit_without: Callable[[list[str]], float], goal: float
) -> list[str]:
    dropped: list[str] = []
    misfit = misfit_without(dropped)
    while misfit > goal and len(dropped) < len(names) - 1:
        trials = {name: misfit_without([*dropped, name]) for name in names if name not in dropped}
        best = min(trials, key=trials.__getitem__)
        if trials[best] >= misfit:
            break
        dropped, misfit = [*dropped, best], trials[best]
    return dropped
