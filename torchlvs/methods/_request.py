"""What a method is given and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchlvs._random import random_stream
from torchlvs.linalg.factors import Factors
from torchlvs.linalg.scores import Scores


@dataclass(frozen=True)
class Request:
    """A checked call of ``select``. Row sets are int64 arrays of distinct global indices.

    Attributes:
        factors: The factorised pool.
        budget: The rows to return, ``known`` included. It is at least their number, and at most n.
        ridge: The resolved ridge.
        seed: The resolved seed.
        labeled: Rows that were labelled by other means.
        earlier: Rows that this method drew for the selection being extended.
        state: What the method stored with that selection. It is empty for a fresh draw.
        q: The user's own sampling distribution, which only ``rescaled`` is given.
    """

    factors: Factors
    budget: int
    ridge: float
    seed: int
    labeled: np.ndarray
    earlier: np.ndarray
    state: Mapping[str, Any]
    q: Scores | None = None

    @property
    def known(self) -> np.ndarray:
        """Every row that the result must hold."""
        return np.concatenate([self.labeled, self.earlier])

    @property
    def room(self) -> int:
        """The budget that is left for the method's own rows, ``earlier`` ones included."""
        return self.budget - len(self.labeled)

    def stream(self, purpose: str, *counters: int) -> np.random.Generator:
        """A random generator that depends on the seed and these arguments alone."""
        return random_stream(self.seed, purpose, *counters)


@dataclass(frozen=True)
class WeightedRows:
    """Distinct rows that include ``request.known``, in any order, with positive weights.

    Attributes:
        state: JSON values that the method gets back when the selection is extended.
    """

    rows: np.ndarray
    weights: np.ndarray
    state: Mapping[str, Any] = field(default_factory=dict)


def beside_labeled(
    request: Request, rows: np.ndarray, weights: np.ndarray, **state: Any
) -> WeightedRows:
    """Add the rows labelled beforehand. They were not sampled, so each stands for itself alone."""
    return WeightedRows(
        np.concatenate([request.labeled, rows]),
        np.concatenate([np.ones(len(request.labeled)), weights]),
        state,
    )
