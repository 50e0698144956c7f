"""Plots of a pool and a selection. They need matplotlib, which the extra ``plot`` installs.

Each function draws on ``ax``, or on a new figure, and returns the axes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchlvs._random import random_stream
from torchlvs.diagnostics.planning import Forecast
from torchlvs.linalg.factors import Factors
from torchlvs.pool import factors_of
from torchlvs.selection import Selection, check_same_pool

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. Install it, or the extra: pip install ".[plot]" in a clone.'
    ) from error

__all__ = ["chosen_rows", "error_against_budget", "leverage_profile"]

_LINE, _CHOSEN, _BACKGROUND = "#0072b2", "#d55e00", "#b8bec4"
_CURVE_POINTS = 400
_BACKGROUND_ROWS = 4000


def leverage_profile(
    features_or_pool: Any, selection: Selection | None = None, *, ax: Axes | None = None
) -> Axes:
    """Leverage from the highest row to the lowest. A flat curve means that random rows will do.

    Args:
        features_or_pool: A :class:`~torchlvs.Pool`, or features from which to build one.
        selection: Rows to mark on the curve.
        ax: Where to draw.
    """
    factors = _factors(features_or_pool, selection)
    leverage = Forecast(factors).leverage
    size, mean = len(leverage), leverage.mean() or 1.0
    places = np.unique(np.geomspace(1, size, _CURVE_POINTS).round().astype(np.int64))
    ax = _axes(ax, "Leverage profile", "Rows, highest leverage first", "Leverage over the mean")
    ax.axhline(1, color=_BACKGROUND, linestyle="--", label="all rows alike")
    ax.plot(places, leverage[size - places] / mean, color=_LINE, label="pool")
    if selection is not None:
        chosen = factors.scores().at(selection.indices.numpy())
        place = size + 1 - leverage.searchsorted(chosen, side="right")
        ax.scatter(place, chosen / mean, s=12, color=_CHOSEN, zorder=3, label="chosen")
    _logarithmic(ax)
    # A fixed least range, so that a flat profile looks flat.
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.2), max(high, 20))
    ax.legend(frameon=False)
    return ax


def chosen_rows(features_or_pool: Any, selection: Selection, *, ax: Axes | None = None) -> Axes:
    """The chosen rows on the first two principal components of the standardised columns.

    A marker's area grows with its weight. A random part of a large pool forms the background.

    Args:
        features_or_pool: The pool that the selection was drawn from, or its features.
        selection: The rows to show.
        ax: Where to draw.
    """
    factors = _factors(features_or_pool, selection)
    count = min(factors.num_rows, _BACKGROUND_ROWS)
    sample = np.sort(random_stream(0, "plot").choice(factors.num_rows, count, replace=False))
    rows = factors.coordinates(np.concatenate([sample, selection.indices.numpy()]))
    rows = rows - rows.mean(0)
    spread = rows.square().mean(0).sqrt()
    rows = rows / torch.where(spread > 0, spread, 1.0)
    components = torch.linalg.svd(rows[:count], full_matrices=False).Vh[:2]
    x, y = torch.nn.functional.pad(rows @ components.T, (0, 2 - len(components))).numpy().T

    title = f"{len(selection):,} of {factors.num_rows:,} rows, by {selection.method}"
    ax = _axes(ax, title, "First principal component", "Second principal component")
    ax.scatter(x[:count], y[:count], s=4, color=_BACKGROUND, linewidths=0, label="pool")
    weights = selection.weights.numpy()
    ax.scatter(
        x[count:],
        y[count:],
        s=8 + 70 * weights / weights.max(),
        color=_CHOSEN,
        edgecolors="white",
        linewidths=0.5,
        label="chosen, sized by weight",
    )
    ax.legend(framealpha=1)  # or its markers would pass for rows
    return ax


def error_against_budget(
    features_or_pool: Any,
    measured: Mapping[int, float] | None = None,
    *,
    target: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The excess loss that :func:`~torchlvs.plan` expects of each budget.

    Args:
        features_or_pool: A :class:`~torchlvs.Pool`, or features from which to build one.
        measured: Excess losses by budget to draw beside it, such as those of ``assess`` by round.
        target: An excess loss to mark with a line.
        ax: Where to draw.
    """
    factors = factors_of(features_or_pool)
    forecast, rank, size = Forecast(factors), max(1, factors.rank), factors.num_rows
    reach = max(50 * rank, 2 * max(measured or [0]), 3 * rank / target if target else 0)
    # The forecast falls to zero at the whole pool, which a logarithmic axis cannot show.
    last = max(1, min(reach, 0.9 * size))
    budgets = np.unique(np.geomspace(min(2 * rank, (rank + last) / 2, last), last, 100).round())
    expected = np.array([forecast(int(budget)) for budget in budgets])
    shown = np.isfinite(expected) & (expected > 0)
    ax = _axes(ax, "What a budget buys", "Labels", "Excess loss")
    _logarithmic(ax, fine_x=True)
    ax.plot(budgets[shown], expected[shown], color=_LINE, label="expected of leveraged")
    if not shown.any():
        ax.set(xlim=(1, size + 1), ylim=(0.01, 10), title="No forecast: too few rows for the rank")
    if measured:
        ax.plot(*zip(*sorted(measured.items()), strict=True), "o", color=_CHOSEN, label="measured")
    if target:
        ax.axhline(target, color=_BACKGROUND, linestyle="--", label="target")
    ax.legend(frameon=False)
    return ax


def _factors(features_or_pool: Any, selection: Selection | None) -> Factors:
    factors = factors_of(features_or_pool)
    if selection is not None:
        check_same_pool(factors, selection, "selection", "Pass the features it was drawn from.")
    return factors


def _axes(ax: Axes | None, title: str, x_label: str, y_label: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # picks a backend, which callers with their own axes avoid

        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.set(title=title, xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _logarithmic(ax: Axes, fine_x: bool = False) -> None:
    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):
        if axis is ax.yaxis or fine_x:
            axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axis.set_minor_formatter(NullFormatter())
