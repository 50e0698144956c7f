"""A 95% confidence interval that holds when the model's misses are rare.

A good judge leaves residuals that are nearly all zero. A sample that meets too few of the others
has a wrong mean and a small variance at once, so mean ± 1.96·error fails just when it matters.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlvs.checks import as_float64

_Z = 1.96
# The most events that go unseen with probability 2.5%, and with 5%: the rule of three.
_UNSEEN_OF_A_PROPORTION, _UNSEEN_OF_A_NUMBER = -math.log(0.025), -math.log(0.05)
# In standard deviations. More, and a good judge of skewed numbers would widen their interval.
_LARGEST_MISS = 3.0
# Labels with no more values than ratings from 0 to 10 are on a scale, and have no long tail.
_VALUES_OF_A_SCALE = 11
# An error below that of one miss of this many standard deviations tells little of rare rows.
_TELLING_MISS = 5.0


@dataclass(frozen=True)
class Moments:
    """What the samples tell of the mean. The arrays have an entry for each output.

    Attributes:
        mean: The estimate.
        error: Its standard error.
        slope: How fast its variance grows with the true mean, judged by the residuals' skewness.
        freedom: The error's degrees of freedom.
        blind: The proportion of the pool that the samples miss whole with probability 1/e.
    """

    mean: np.ndarray
    error: np.ndarray
    slope: np.ndarray
    freedom: int
    blind: float


def as_bounds(bounds: Any, labels: np.ndarray) -> np.ndarray:
    """The least and greatest possible label of each output: shape `(2, outputs)`."""
    given, outputs = as_float64(bounds, "bounds").numpy(), labels.shape[1]
    if given.shape not in ((2,), (2, outputs)):
        raise ValueError(
            f"bounds has shape {given.shape}. Pass (least, greatest), each a number or one for "
            "every output."
        )
    low, high = ends = np.broadcast_to(given.reshape(2, -1), (2, outputs))
    if (outside := labels[(labels < low) | (labels > high)]).size:
        raise ValueError(
            f"The label {outside[0]:g} lies outside bounds. Correct it, or pass the least and the "
            "greatest label that can occur."
        )
    return ends


def rests_on_range(moments: Moments, labels: np.ndarray) -> bool:
    """Whether a few unsampled numbers beyond the labels' range would outweigh the error."""
    is_narrow = moments.error < _TELLING_MISS * moments.blind * _spread(labels)
    return bool((is_narrow & ~_is_binary(labels)).any())


def interval(
    moments: Moments, labels: np.ndarray, bounds: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends, for `labels` of shape `(k, outputs)` that leave rows unlabelled.

    Each end is the farther of two: that of a score interval, which like Wilson's takes the variance
    that the mean would have at that end, and that of misses too rare to have been sampled.
    """
    mean, quantile = moments.mean, _student_quantile(moments.freedom)
    possible = labels if bounds is None else np.concatenate([labels, bounds])
    is_proportion, spread = _is_binary(possible), _spread(labels)
    num_values = 1 + (np.diff(np.sort(labels, axis=0), axis=0) > 0).sum(0)
    is_bounded = (num_values <= min(_VALUES_OF_A_SCALE, len(labels) / 2)) | (bounds is not None)
    unseen = np.where(is_proportion, _UNSEEN_OF_A_PROPORTION, _UNSEEN_OF_A_NUMBER)
    ends = []
    for sign, extreme in ((-1, possible.min(0)), (1, possible.max(0))):
        # A miss turns a 0 into a 1, or an average number into the most extreme one known.
        farthest = (sign * (extreme - mean)).clip(0)
        miss = np.minimum(farthest, _LARGEST_MISS * spread)
        miss, farthest = moments.blind * np.where(is_proportion, 1, [miss, farthest])
        # Halved where it narrows, since Wilson's interval is too short there after 1 to 3 events.
        shift = _Z**2 / 2 * np.maximum(sign * moments.slope, sign * moments.slope / 2)
        # A handful of misses tell their variance and skewness poorly, so one more is added.
        score = shift + np.hypot(shift, quantile * np.hypot(moments.error, miss))
        reach = np.maximum(score, unseen * np.where(is_bounded, farthest, miss))
        if bounds is None:
            reach[~is_proportion & (num_values == 1)] = math.inf
        end = mean + sign * reach
        end = end if bounds is None else end.clip(*bounds)
        ends.append(np.where(is_proportion, end.clip(0, 1), end))
    return np.minimum(ends[0], mean), np.maximum(ends[1], mean)


def _is_binary(labels: np.ndarray) -> np.ndarray:
    return np.asarray(((labels == 0) | (labels == 1)).all(0))


def _spread(labels: np.ndarray) -> np.ndarray:
    """The standard deviation, without squares that leave the float range."""
    span = np.ptp(labels, axis=0)
    return np.asarray(span * ((labels - labels[0]) / np.where(span > 0, span, 1)).std(0))


def _student_quantile(freedom: int) -> float:
    """The 97.5% quantile, to third order in 1/freedom."""
    if freedom <= 1:
        return 12.71
    return _Z + 2.372 / freedom + 2.823 / freedom**2 + 2.6 / freedom**3
