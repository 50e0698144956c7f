"""The table of methods. It imports no torch, so that the command line can list them at once.

The method ``name`` is the function ``draw(request)`` in ``torchlvs/methods/name.py``.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Method:
    """What a method promises. The shared contract tests hold it to each promise.

    Attributes:
        exact_budget: It returns exactly ``budget`` rows, not at most that many.
        unbiased: The weighted least-squares fit on its rows has the full fit as its mean.
        sharded: It works on a pool that is spread over ranks, without gathering the rows.
    """

    exact_budget: bool
    unbiased: bool = False
    sharded: bool = True


METHODS = {
    "leveraged": Method(exact_budget=True, unbiased=True),
    "rescaled": Method(exact_budget=False, unbiased=True),
    "leverage_iid": Method(exact_budget=False),
    "uniform": Method(exact_budget=True),
}
