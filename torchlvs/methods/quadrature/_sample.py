"""A weighted sample that stands in for the pool, so that the search does not grow with n."""

from dataclasses import dataclass

import numpy as np

from torchlvs._checks import distinct_in_order
from torchlvs.linalg.factors import Factors
from torchlvs.methods._core import draw_ridge_core
from torchlvs.methods._priority import highest_priorities
from torchlvs.methods._request import Request

# The sample's own error must stay well below that of the rows chosen from it.
_ROWS_PER_LABEL, _ROWS_PER_DIMENSION, _MOST_DIMENSIONS = 16, 20, 400
_FEWEST_ROWS, _AMPLE_ROWS = 4000, 16_000
_FEWEST_ROWS_PER_LABEL = 6


@dataclass(frozen=True)
class Sample:
    """Known rows first, and then random ones. Any leading part of those is a smaller sample.

    Attributes:
        factors: The pool.
        budget: How many rows to choose, the known ones included.
        rows: Positions in the pool.
        num_known: How many of the first rows must be chosen.
        spanning: Positions in the sample of rows that span the pool, if the budget can.
        columns: The rows' ``factors.coordinates``.
        leverage: Over the pool's mean leverage.
        mass: The share of the pool that each row stands for in this sample.
        usual_weight: The share that it would stand for in a random draw of ``budget`` rows.
    """

    factors: Factors
    budget: int
    rows: np.ndarray
    num_known: int
    spanning: np.ndarray
    columns: np.ndarray
    leverage: np.ndarray
    mass: np.ndarray
    usual_weight: np.ndarray

    def whitened(self, positions: np.ndarray) -> np.ndarray:
        """These rows of U, scaled so that the pool's mean of uuᵀ is the identity."""
        return self.columns[positions] @ self.factors.basis.numpy() * self.factors.num_rows**0.5


def draw_sample(request: Request) -> Sample:
    """Draw by priority, half in proportion to leverage and half uniformly."""
    factors, known, budget = request.factors, request.known, request.budget
    size, leverage = factors.num_rows, factors.scores()
    mean_leverage = leverage.total / size
    scores = factors.as_scores(leverage.local + mean_leverage)
    dimensions = min(factors.rank, _MOST_DIMENSIONS)
    wanted = max(_FEWEST_ROWS, _ROWS_PER_LABEL * budget, _ROWS_PER_DIMENSION * dimensions)
    wanted = max(min(wanted, _AMPLE_ROWS), _FEWEST_ROWS_PER_LABEL * budget)
    core = known[:0]
    if 2 * budget >= factors.rank:
        core = draw_ridge_core(factors, 0.0, factors.rank, request.stream("core"))
    first = distinct_in_order(np.concatenate([known, core]))
    count = min(wanted, size - len(first))
    drawn, threshold = highest_priorities(scores, request.seed, count, first)
    rows = np.concatenate([first, drawn])
    row_scores = scores.at(rows)
    mass = np.maximum(threshold / row_scores, 1)
    mass[: len(known)] = 1
    return Sample(
        factors,
        budget,
        rows,
        len(known),
        np.flatnonzero(np.isin(rows, core)),
        factors.coordinates(rows).numpy(),
        leverage.at(rows) / mean_leverage,
        mass / mass.sum(),
        np.maximum(scores.total / (budget * row_scores), 1) / size,
    )
