"""The public entry to every method: it checks the arguments and builds the selection."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
import torch

from torchlvs._checks import (
    Ridge,
    as_row_indices,
    as_weights,
    check_integer,
    check_ridge,
    distinct_in_order,
)
from torchlvs._random import resolve_seed
from torchlvs.linalg.factors import Factors
from torchlvs.linalg.ranks import Ranks
from torchlvs.linalg.scores import Scores
from torchlvs.methods._request import Request, WeightedRows
from torchlvs.methods._table import METHODS
from torchlvs.pool import Pool, factors_of
from torchlvs.selection import Selection, check_same_pool

_NO_ROWS = np.empty(0, dtype=np.int64)


def select(
    features_or_pool: Any,
    budget: int,
    *,
    method: str = "leveraged",
    ridge: Ridge = "auto",
    labeled: Any = None,
    extend: Selection | None = None,
    seed: int | None = None,
    q: Any = None,
) -> Selection:
    """Choose which rows to label, and how much each should count in a least-squares fit.

    Args:
        features_or_pool: A :class:`Pool`, or features from which to build one.
        budget: How many rows to return, those of ``labeled`` and ``extend`` included.
        method: ``"leveraged"`` gives exactly ``budget`` rows and an unbiased fit, and
            ``"quadrature"`` the lowest error. ``docs/methods.md`` compares them all.
        ridge: The penalty of the fit that the rows are for, in the columns' own units. ``"auto"``
            is 0 when the budget is at least twice the rank, or the whole pool. Below that, it
            makes the effective dimension half the budget. ``docs/methods.md`` has the exceptions.
        labeled: Positions, or a mask, of rows that have labels already.
        extend: An earlier selection from the same pool. Its rows, method, ridge and seed carry on.
        seed: The same seed gives the same rows. ``None`` takes one from torch's global generator.
        q: For ``"rescaled"``: a positive number per row, to sample by in place of leverage.

    Example:
        >>> features = torch.randn(1000, 5)
        >>> first = select(features, 20, seed=0)
        >>> more = select(features, 50, extend=first)
        >>> len(more), torch.equal(more.indices[:20], first.indices)
        (50, True)
    """
    is_pool = isinstance(features_or_pool, Pool)
    ranks = factors_of(features_or_pool).rows.ranks if is_pool else Ranks()
    # What can be checked without the pool comes first, since the passes may take long.
    with ranks.failing_together():
        budget, ridge = check_integer(budget, "budget"), check_ridge(ridge)
        if extend is not None:
            method, ridge, seed = _carry_on(extend, budget, method, ridge, seed)
        _check_method(method, q, ranks)
        explicit_seed, seed = seed is not None, resolve_seed(seed)
    ranks.check_agreement(
        budget=budget, method=method, ridge=ridge, seed=seed if explicit_seed else None
    )
    module = import_module(f"torchlvs.methods.{method}")

    def resolved_ridge(factors: Factors) -> float:
        auto_ridge = getattr(module, "auto_ridge", Factors.auto_ridge)
        return auto_ridge(factors, budget) if ridge == "auto" else ridge

    if METHODS[method].by_ridge_leverage:
        factors = factors_of(features_or_pool, first_ridge=resolved_ridge)
    else:
        factors = factors_of(features_or_pool)
    with ranks.failing_together():
        known, labeled_rows = _known_rows(factors, budget, labeled, extend)
    ranks.check_agreement(labeled=known.tolist(), extend=extend is None)
    if extend is not None:
        check_same_pool(
            factors, extend, "extend", "To keep its rows anyway, pass labeled=extend.indices."
        )
    request = Request(
        factors,
        budget,
        resolved_ridge(factors),
        ranks.gather(seed)[0],
        labeled_rows,
        earlier=known[~np.isin(known, labeled_rows)],
        state={} if extend is None else extend._state,
        q=None if q is None else _user_scores(factors, q),
    )
    return _as_selection(module.draw(request), request, method, known)


def _check_method(method: Any, q: Any, ranks: Ranks) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method={method!r} is unknown. Choose from {', '.join(METHODS)}.")
    if q is not None and method != "rescaled":
        raise ValueError(f'q has no meaning for method={method!r}. Use method="rescaled".')
    if ranks.count > 1 and (q is not None or not METHODS[method].sharded):
        raise ValueError(
            f"{'q' if q is not None else f'method={method!r}'} needs the whole pool in one "
            'process. Use method="leveraged", or build the Pool without process_group.'
        )


def _carry_on(
    earlier: Any, budget: int, method: str, ridge: Ridge, seed: int | None
) -> tuple[str, float, int]:
    """The method, ridge and seed of the selection being extended."""
    if not isinstance(earlier, Selection):
        raise TypeError(
            f"extend is a {type(earlier).__name__}. Pass a Selection, as select or Selection.load "
            "returns it; pass bare row positions as labeled."
        )
    if budget < earlier.budget:
        raise ValueError(
            f"budget={budget} is below extend's budget of {earlier.budget}. The budget counts "
            "the earlier rows too: pass the new total."
        )
    defaults = {"method": "leveraged", "ridge": "auto", "seed": None}
    for name, given in {"method": method, "ridge": ridge, "seed": seed}.items():
        if given not in (defaults[name], getattr(earlier, name)):
            warnings.warn(
                f"{name}={given!r} is ignored: extend carries on with {getattr(earlier, name)!r}. "
                "To change it, pass labeled=extend.indices in place of extend.",
                stacklevel=3,
            )
    return earlier.method, earlier.ridge, earlier.seed


def _known_rows(
    factors: Factors, budget: int, labeled: Any, extend: Selection | None
) -> tuple[np.ndarray, np.ndarray]:
    """Every row that the result must hold, in order, and those of them that were not drawn."""
    if budget > factors.num_rows:
        raise ValueError(
            f"budget={budget} is more than the pool's {factors.num_rows} rows. Lower the budget."
        )
    known = given = _NO_ROWS
    if labeled is not None:
        known = given = as_row_indices(labeled, "labeled", factors.num_rows)
    if extend is not None:
        earlier = extend.indices.numpy()
        known = distinct_in_order(np.concatenate([earlier, given]))
        given = np.concatenate([extend.labeled.numpy(), known[len(earlier) :]])
    if len(known) > budget:
        raise ValueError(
            f"budget={budget} is below the {len(known)} rows that are labeled already. The budget "
            "counts them too: pass the new total."
        )
    return known, given


def _user_scores(factors: Factors, q: Any) -> Scores:
    values = as_weights(q, "q", factors.num_rows).numpy()
    if not values.all():
        raise ValueError(
            f"q is zero in row {values.argmin()}, which would get an infinite weight. "
            "Give every row a positive value."
        )
    return factors.as_scores(values / values.max())


def _as_selection(
    drawn: WeightedRows, request: Request, method: str, known: np.ndarray
) -> Selection:
    # Known rows go first, so that labels bought earlier keep their places.
    rows = distinct_in_order(np.concatenate([known, drawn.rows])) if len(known) else drawn.rows
    by_row = np.argsort(drawn.rows)
    weights = drawn.weights[by_row[np.searchsorted(drawn.rows, rows, sorter=by_row)]]
    factors = request.factors
    return Selection(
        torch.from_numpy(np.array(rows, dtype=np.int64)),
        torch.from_numpy(weights.astype(np.float64)),
        float(request.ridge),
        method=method,
        seed=request.seed,
        budget=request.budget,
        labeled=torch.from_numpy(request.labeled.copy()),
        pool_size=factors.num_rows,
        intercept=factors.intercept,
        fingerprint=factors.rows.fingerprint,
        _state=drawn.state,
    )
