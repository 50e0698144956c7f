"""What a budget will buy, from the features alone."""

import bisect
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from torchlvs.checks import check_integer, check_penalty
from torchlvs.linalg.factors import Factors
from torchlvs.pool import factors_of


class _Default(float):
    """A number that can be told from the same one passed by the caller."""


_DEFAULT_TARGET = _Default(0.1)
# Gaussian columns give at most 1.5, and text embeddings close to 1.
_SOME_GAIN, _LARGE_GAIN = 1.6, 3.0
_VERDICTS = {
    "little": "Leverage is nearly flat: expect little gain over random rows.",
    "some": "Leverage is uneven: expect some gain over random rows.",
    "large": "Leverage is very uneven: expect a large gain over random rows.",
}


@dataclass(frozen=True)
class Plan:
    """A budget and what to expect of it. `print` it for a summary.

    Attributes:
        budget: The number of labels.
        excess_loss: The expected excess loss of `method="leveraged"` at that budget, without a
            ridge. It is infinite where the budget does not exceed the rank.
        pool_size: The number of rows.
        rank: The pool's rank.
        unevenness: The mean squared leverage over the squared mean: 1 when all rows are alike.
        expected_gain: What to expect over random rows: `"little"`, `"some"` or `"large"`.
    """

    budget: int
    excess_loss: float
    pool_size: int
    rank: int
    unevenness: float
    expected_gain: Literal["little", "some", "large"]

    def __str__(self) -> str:
        loss = f"{self.excess_loss:.3g}" if math.isfinite(self.excess_loss) else "no forecast"
        lines = [
            f"Pool:        {self.pool_size:,} rows of rank {self.rank:,}",
            f"Budget:      {self.budget:,} labels ({self.budget / self.pool_size:.1%} of the rows)",
            f"Excess loss: {loss}",
            f"Unevenness:  {self.unevenness:.2f}",
            _VERDICTS[self.expected_gain],
        ]
        if self.budget < min(2 * self.rank, self.pool_size):
            lines.append(
                "Below twice the rank, select uses a ridge. The error then depends on the targets, "
                "and is often far below that of least squares."
            )
        return "\n".join(lines)


def plan(
    features_or_pool: Any, *, excess_loss: float = _DEFAULT_TARGET, budget: int | None = None
) -> Plan:
    """Find the budget for a target excess loss, or the excess loss of a budget. No label is needed.

    The forecast is for `method="leveraged"`, and is close to rank/(budget − rank) in a large
    pool. It is a mean over draws, not a bound.

    Args:
        features_or_pool: A `Pool`, or features from which to build one.
        excess_loss: The target for L(fit on the subset) / L(fit on all labels) − 1. The budget
            found is at least twice the rank, below which `select` fits with a ridge.
        budget: A number of labels to forecast, in place of a target.

    Examples:
        >>> import torch
        >>> features = torch.randn(100_000, 9)
        >>> plan(features, excess_loss=0.1).budget
        110
        >>> round(plan(features, budget=50).excess_loss, 2)
        0.25
    """
    target = check_penalty(excess_loss, "excess_loss")
    if target == 0:
        raise ValueError("excess_loss=0 takes every label. Pass a positive target, such as 0.1.")
    if budget is not None:
        budget = check_integer(budget, "budget")
        if excess_loss is not _DEFAULT_TARGET:
            raise ValueError("excess_loss and budget each decide the other. Pass only one.")
    factors = factors_of(features_or_pool)
    size, forecast = factors.num_rows, Forecast(factors)
    if budget is None:
        budgets = range(min(max(1, 2 * factors.rank), size), size + 1)
        budget = budgets[bisect.bisect_left(budgets, True, key=lambda k: forecast(k) <= target)]
    elif budget > size:
        raise ValueError(f"budget={budget} is more than the pool's {size} rows. Lower the budget.")
    leverage = forecast.leverage
    unevenness = float(leverage @ leverage / leverage.sum() ** 2 * size) if factors.rank else 1.0
    gain: Literal["little", "some", "large"] = (
        "little" if unevenness < _SOME_GAIN else "some" if unevenness < _LARGE_GAIN else "large"
    )
    return Plan(budget, forecast(budget), size, factors.rank, unevenness, gain)


class Forecast:
    """The expected excess loss of `leveraged` as a function of the budget.

    Row i is drawn with probability about min(1, lᵢ/τ), where τ makes these sum to the budget. It
    then adds (τ − lᵢ)₊ times its squared residual to the loss, and inverting a random Gram matrix
    inflates the sum by 1/(1 − τ). Residuals are taken to be of one size.

    Attributes:
        leverage: Every row's, in ascending order.
    """

    def __init__(self, factors: Factors) -> None:
        self.leverage = np.concatenate(factors.rows.processes.gather(factors.scores().local))
        self.leverage.sort()
        self._mass = np.cumsum(self.leverage)
        self._rank = factors.rank

    def __call__(self, budget: int) -> float:
        """The expected excess loss."""
        leverage, size = self.leverage, len(self.leverage)
        if budget >= size - leverage.searchsorted(0, side="right"):
            return 0.0
        if budget <= self._rank:
            return math.inf

        def threshold(certain: int) -> float:
            return float(self._mass[-1 - certain]) / (budget - certain)

        certain = bisect.bisect_left(
            range(budget), True, key=lambda count: leverage[-1 - count] <= threshold(count)
        )
        tau = threshold(certain)
        spread = (tau * (size - certain) - float(self._mass[-1 - certain])) / size
        return spread / (1 - tau) if tau < 1 else math.inf
