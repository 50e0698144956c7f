"""The pool that a method sees: the user's, without the excluded rows and numbered afresh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from torchlvs.checks import Ridge, distinct_in_order
from torchlvs.linalg.factors import Factors, factorise
from torchlvs.linalg.processes import Processes
from torchlvs.linalg.rows import Rows
from torchlvs.linalg.subset import checksummed, rows_without, with_gaps, without_gaps
from torchlvs.pool import Pool, factors_of
from torchlvs.sources.positions import as_positions
from torchlvs.sources.reading import as_source

NO_ROWS = np.empty(0, dtype=np.int64)

# Rounds exclude the same rows again and again, and each factorisation costs two passes.
_LATEST: WeakKeyDictionary[Pool, tuple[np.ndarray, Factors]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Remaining:
    """A pool without its excluded rows.

    Attributes:
        whole: Every row, as the user counts them.
        excluded: Positions among those, in the order in which they were excluded.
        factors: The factorisation of the other rows.
    """

    whole: Rows
    excluded: np.ndarray
    factors: Factors

    def inward(self, positions: np.ndarray) -> np.ndarray:
        """The user's positions as those of `factors`. Excluded ones are dropped."""
        return without_gaps(positions, np.sort(self.excluded))

    def outward(self, positions: np.ndarray) -> np.ndarray:
        """Positions in `factors` as the user's."""
        return with_gaps(positions, np.sort(self.excluded))


def remaining_rows(
    features_or_pool: Any,
    check: Callable[[Rows, bool], None],
    exclude: Any = None,
    excluded_before: np.ndarray = NO_ROWS,
    ridge: Ridge = 0.0,
    budget: int = 0,
) -> Remaining:
    """Factorise the rows that are not excluded. The others may hold anything, even NaN.

    Args:
        features_or_pool: As the user passed it.
        check: Is given the whole pool's rows and whether it has an intercept, and may refuse them.
        exclude: The user's positions or mask.
        excluded_before: Rows that an earlier selection left out.
        ridge: As for `factorise`.
        budget: The same.
    """
    if exclude is None and not len(excluded_before):
        factors = factors_of(features_or_pool, ridge, budget)
        check(factors.rows, factors.intercept)
        return Remaining(factors.rows, NO_ROWS, factors)
    is_pool = isinstance(features_or_pool, Pool)
    if is_pool:
        factors = factors_of(features_or_pool)
        whole, intercept, sketch = factors.rows, factors.intercept, factors.sketch
    else:
        source = as_source(features_or_pool)
        whole, intercept, sketch = Rows(source, source.device, Processes(), None), True, None
        checksummed(whole)
    check(whole, intercept)
    excluded = _all_excluded(whole, exclude, excluded_before)
    gaps = np.sort(excluded)
    if is_pool:
        known_gaps, known = _LATEST.get(features_or_pool, (NO_ROWS, factors))
        if not len(gaps) or np.array_equal(gaps, known_gaps):
            return Remaining(whole, excluded, known if len(gaps) else factors)
    # A pool's factors serve many budgets, so they must not depend on the first one.
    ridge = 0.0 if is_pool else ridge
    factors = factorise(rows_without(whole, gaps), intercept, sketch, ridge, budget)
    if is_pool:
        _LATEST[features_or_pool] = gaps, factors
    return Remaining(whole, excluded, factors)


def _all_excluded(whole: Rows, exclude: Any, before: np.ndarray) -> np.ndarray:
    with whole.processes.failing_together():
        given = NO_ROWS
        if exclude is not None:
            given = as_positions(exclude, "exclude", whole.source, whole.num_rows)
    excluded = distinct_in_order(np.concatenate([before, given]))
    whole.processes.check_agreement(exclude=excluded.tobytes())
    if len(excluded) == whole.num_rows:
        raise ValueError(
            f"exclude names all {whole.num_rows} rows of the pool. Pass only the rows to leave out."
        )
    return excluded
