"""Choosing a ridge by closed-form cross-validation."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchlvs.linalg.regression import Axes, Problem

_RIDGES_PER_DECADE = 6
_MAX_RIDGES = 160
# A row whose leverage is this close to one is fitted exactly; what is left of it is rounding.
_INTERPOLATED = 1e-9


def by_leave_one_out(
    problem: Problem, axes: Axes, batches: Iterable[tuple[Tensor, Tensor]]
) -> float:
    """The ridge with the least Σ wᵢ·(error on row i of the fit without row i)².

    Leaving a row out removes its whole weight, and its error counts with that weight, so that the
    sum estimates the loss on the pool that the rows stand for.
    """
    ridges = _candidates(axes)
    shrinkage = axes.shrinkage(ridges)
    errors, width = torch.zeros_like(ridges), len(axes.whitening)
    for table, weights in batches:
        origin, centre, whitening, targets, shrink = (
            part.to(table.device)
            for part in (problem.origin, problem.centre, axes.whitening, axes.targets, shrinkage)
        )
        centred = (table - origin - centre) * weights.sqrt()[:, None]
        whitened = centred[:, :width] @ whitening
        # Residual and 1 − leverage are each the unpenalised part plus what the ridge adds, so
        # that neither cancels when the fit nearly interpolates.
        unexplained = 1 - whitened.square().sum(1)
        if problem.intercept:
            unexplained -= weights / problem.total_weight
        inexact = (unexplained > _INTERPOLATED) & (
            problem.num_rows > problem.rank + problem.intercept
        )
        slack = (unexplained * inexact)[:, None] + whitened.square() @ shrink
        residuals = (centred[:, width:] - whitened @ targets) * inexact[:, None]
        for residual, target in zip(residuals.T, targets.T, strict=True):
            shrunk = residual[:, None] + (whitened * target) @ shrink
            errors += (shrunk / slack).square().sum(0).cpu()
    return _best(ridges, errors)


def by_generalised_cross_validation(problem: Problem, axes: Axes) -> float:
    """The same with every row given the mean leverage, for when the rows are no longer at hand."""
    ridges = _candidates(axes)
    shrinkage = axes.shrinkage(ridges)
    spare_rows = problem.num_rows - problem.rank - problem.intercept
    loss = problem.residual * (spare_rows > 0) + axes.targets.square().sum(1) @ shrinkage.square()
    return _best(ridges, loss / (spare_rows + shrinkage.sum(0)).square())


def _candidates(axes: Axes) -> Tensor:
    """From a ridge that changes nothing to one that leaves nothing."""
    high = 2 * math.log10(float(axes.values.max()))
    low = 2 * math.log10(max(float(axes.values.min()), float(axes.values.max()) * 1e-15))
    steps = min(_MAX_RIDGES, math.ceil((high - low + 11) * _RIDGES_PER_DECADE))
    return torch.logspace(low - 8, high + 3, steps, dtype=torch.float64, device=axes.values.device)


def _best(ridges: Tensor, errors: Tensor) -> float:
    errors = errors.nan_to_num(nan=math.inf)
    # Where the data cannot tell ridges apart, as with two rows, the largest is the safest.
    return float(ridges[errors <= errors.min() * (1 + 1e-9)].max())
