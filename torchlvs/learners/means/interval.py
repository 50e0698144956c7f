"""A 95% confidence interval that holds when the model's misses are rare.

A good judge leaves residuals that are nearly all zero. A sample that meets too few of the others
has a wrong mean and a small variance at once, so mean ± 1.96·error fails just when it matters.
"""

import math
from dataclasses import dataclass

import numpy as np

_Z = 1.96
# The most events that go unseen with probability 2.5%, and with 5%: the rule of three.
_UNSEEN_OF_A_PROPORTION, _UNSEEN_OF_A_NUMBER = -math.log(0.025), -math.log(0.05)
# In standard deviations. More, and a good judge of skewed numbers would widen their interval.
_LARGEST_MISS = 3.0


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


def interval(moments: Moments, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends, for `labels` of shape `(k, outputs)` that leave rows unlabelled.

    Each end is the farther of two: that of a score interval, which like Wilson's takes the variance
    that the mean would have at that end, and that of misses too rare to have been sampled.
    """
    mean, quantile = moments.mean, _student_quantile(moments.freedom)
    is_proportion = ((labels == 0) | (labels == 1)).all(0)
    span = np.ptp(labels, axis=0)
    spread = span * ((labels - labels[0]) / np.where(span > 0, span, 1)).std(0)
    unseen = np.where(is_proportion, _UNSEEN_OF_A_PROPORTION, _UNSEEN_OF_A_NUMBER)
    ends = []
    for sign, extreme in ((-1, labels.min(0)), (1, labels.max(0))):
        # A miss turns a 0 into a 1, or an average number into the most extreme one seen.
        miss = np.minimum(sign * (extreme - mean), _LARGEST_MISS * spread).clip(0)
        miss = moments.blind * np.where(is_proportion, 1, miss)
        # Halved where it narrows, since Wilson's interval is too short there after 1 to 3 events.
        shift = _Z**2 / 2 * np.maximum(sign * moments.slope, sign * moments.slope / 2)
        # A handful of misses tell their variance and skewness poorly, so one more is added.
        score = shift + np.hypot(shift, quantile * np.hypot(moments.error, miss))
        reach = np.maximum(score, unseen * miss)
        reach[~is_proportion & (span == 0)] = math.inf
        end = mean + sign * reach
        ends.append(np.where(is_proportion, end.clip(0, 1), end))
    return np.minimum(ends[0], mean), np.maximum(ends[1], mean)


def _student_quantile(freedom: int) -> float:
    """The 97.5% quantile, to third order in 1/freedom."""
    if freedom <= 1:
        return 12.71
    return _Z + 2.372 / freedom + 2.823 / freedom**2 + 2.6 / freedom**3
