"""The table of methods. It imports no torch, so that the command line can list them at once.

The method `name` is the function `draw(request)` in `torchlvs/methods/name.py`. That file may
also define `auto_ridge(factors, budget)`, if `ridge="auto"` has to mean something else for it.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Method:
    """What a method promises. The shared contract tests hold it to each promise.

    Attributes:
        exact_budget: It returns exactly `budget` rows, not at most that many.
        unbiased: The weighted least-squares fit on its rows has the full fit as its mean.
        sharded: It works on a pool that is spread over ranks, without gathering the rows.
        by_ridge_leverage: With a ridge it samples by ridge leverage, so that is what the second
            pass over raw features should measure.
    """

    exact_budget: bool
    unbiased: bool = False
    sharded: bool = True
    by_ridge_leverage: bool = False


METHODS = {
    "leveraged": Method(exact_budget=True, unbiased=True, by_ridge_leverage=True),
    "rescaled": Method(exact_budget=False, unbiased=True, by_ridge_leverage=True),
    "quadrature": Method(exact_budget=True),
    "coverage": Method(exact_budget=True),
    "volume": Method(exact_budget=True, unbiased=True),
    "regularized_volume": Method(exact_budget=True, sharded=False),
    "padded_volume": Method(exact_budget=False, sharded=False),
    "k_dpp": Method(exact_budget=True),
    "leverage_iid": Method(exact_budget=False, by_ridge_leverage=True),
    "squared_norm": Method(exact_budget=False),
    "uniform": Method(exact_budget=True),
}
