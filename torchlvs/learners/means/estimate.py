"""The estimate of a mean, from the samples of its strata.

A ridge fit on all labels, with a free intercept, has predictions whose mean is the mean label. The
weighted fit on a leveraged volume sample is unbiased for that fit, so the mean of its predictions
is unbiased for the mean label.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchlvs.diagnostics.report import wilson_interval
from torchlvs.diagnostics.sandwich import Sandwich

_Z = 1.96


@dataclass(frozen=True, eq=False)
class Estimate:
    """The mean label of a pool, or for booleans the share of `True`. `print` it to read it.

    The figures are floats, or NumPy arrays for labels with several outputs.

    Attributes:
        mean: The estimate. That of a share near 0 or 1 may, rarely, lie just outside them.
        standard_error: Its standard error, which is infinite if the labels cannot tell.
        low: The lower end of a 95% interval.
        high: Its upper end.
        num_labels: How many labels it rests on.
        unbiased: Whether its mean over all the draws that could have been made is the true mean.
        caveats: Why it is not, and anything else that it should be read with.
    """

    mean: Any
    standard_error: Any
    low: Any
    high: Any
    num_labels: int
    unbiased: bool
    caveats: tuple[str, ...]

    def __str__(self) -> str:
        lines = []
        for mean, low, high in np.c_[self.mean, self.low, self.high]:
            # Two digits of the interval's width, however far from zero it lies.
            is_open = 0 < high - low < math.inf and mean != 0
            extra = math.log10(abs(mean)) - math.log10(high - low) if is_open else 3
            digits = min(17, max(3, 2 + math.ceil(extra)))
            lines.append(f"{mean:.{digits}g} (95% interval {low:.{digits}g} to {high:.{digits}g})")
        summary = f"Mean {', '.join(lines)}, from {self.num_labels} labels."
        return "\n".join([summary, *self.caveats])


@dataclass(frozen=True)
class Sampled:
    """The answered rows of one stratum.

    Attributes:
        num_rows: How many rows the sample was drawn from.
        fit: On the sample, with the constant as its first axis.
        labels: Shape `(k, outputs)`. NaN for a skipped row.
        guesses: By a linear model of other labels. Their mean over the stratum is zero.
    """

    num_rows: int
    fit: Sandwich
    labels: np.ndarray
    guesses: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """How many rows each label counts for in the total."""
        return self.fit.solver[0].numpy() * self.num_rows**0.5


def combine(known: np.ndarray, strata: Sequence[Sampled]) -> tuple[np.ndarray, np.ndarray, int]:
    """The mean over the rows that can be labelled, its standard error, and degrees of freedom.

    `known` holds the labels that were not drawn, shape `(k, outputs)`.
    """
    labels = np.concatenate([known, *(stratum.labels for stratum in strata)])
    first = labels[~np.isnan(labels[:, 0])][0]
    # In this unit, and from this origin, no square leaves the float range and no digit is lost.
    unit = np.nanmax(np.abs(labels - first), axis=0)
    unit[unit == 0] = 1
    size = float(len(known))
    for stratum in strata:
        skipped, weights = np.isnan(stratum.labels[:, 0]), stratum.fit.weights.numpy()
        # A fit on few rows can give any count, and this is a divisor.
        least = stratum.num_rows * weights[~skipped].sum() / weights.sum() / 2
        size += max(least, stratum.num_rows - stratum.counts[skipped].sum())

    def residuals(stratum: Sampled, origin: np.ndarray) -> np.ndarray:
        return np.nan_to_num((stratum.labels - origin) / unit) - stratum.guesses / unit

    total = ((known - first) / unit).sum(0) + sum(s.counts @ residuals(s, first) for s in strata)
    mean = first + unit * total / size
    sizes = [_sizes(stratum.fit, residuals(stratum, mean)) for stratum in strata]
    # A stratum too small to have residuals takes those of the others.
    checked = np.concatenate([known[:0], *(part for part in sizes if np.isfinite(part).all())])
    typical = np.sqrt(np.square(checked).mean(0)) if len(checked) else np.inf
    variance, freedom = np.zeros(len(first)), 0
    for stratum, part in zip(strata, sizes, strict=True):
        randomness = 1 - 1 / stratum.fit.weights.numpy()
        drawn = randomness > 0
        squares = np.square(np.where(np.isfinite(part), part, typical))[drawn]
        variance += (np.square(stratum.counts) * randomness)[drawn] @ squares
        freedom += max(0, int(drawn.sum() - float(stratum.fit.shares.sum())))
    return mean, unit * np.sqrt(variance) / size, freedom


def _sizes(fit: Sandwich, labels: np.ndarray) -> np.ndarray:
    """Between the left-out residuals, whose intervals are too wide, and the unbiased sizes."""
    targets = torch.from_numpy(labels)
    return (fit.sizes(targets) * fit.sizes(targets, cautious=False)).sqrt().numpy()


def interval(
    mean: float, error: float, freedom: int, count: int, is_share: bool
) -> tuple[float, float]:
    """A 95% interval, for an estimate from `count` labels that leave some rows unlabelled."""
    if not is_share:
        # Student's quantile, to second order in 1/freedom.
        freedom = max(freedom, 1)
        quantile = (
            12.71 if freedom == 1 else _Z + 2.372 / freedom + 2.823 / freedom**2 + 2.6 / freedom**3
        )
        return mean - quantile * error, mean + quantile * error
    if math.isinf(error):
        return min(0.0, mean), max(1.0, mean)
    # The model may have missed no label by luck, so some doubt is added to what the misses show.
    share = min(max(mean, 0.5 / count), 1 - 0.5 / count)
    low, high = wilson_interval(mean, share * (1 - share) / (error**2 + 0.5 / count**2))
    return min(low, mean), max(high, mean)
