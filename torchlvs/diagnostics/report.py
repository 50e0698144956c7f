"""Whether a model is any good, judged by predicting each label from the others."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from torchlvs.diagnostics.suspects import suspect_classes, suspect_numbers

ROOT_MEAN_SQUARE = "root mean squared error"
WRONG_SHARE = "share of wrong classes"

_Z = 1.96
# With fewer labels, nothing is said about the model at all.
_FEWEST_LABELS = 8
# The error is vouched for only with this many effective labels, and only if its own standard error
# is at most this share of it. benchmarks/reports.py shows what other values would do.
FEWEST_EFFECTIVE_LABELS = 30
LARGEST_RELATIVE_ERROR = 0.13
# A useful model has at most the first share of a constant's error, beyond chance. One that is not
# clearly better, and has more than the second share, is useless.
_USEFUL_RATIO, _USELESS_RATIO = 0.98, 0.93
# Classes are ranked usefully above this area, and this many standard errors above chance.
_USEFUL_AUC, _AUC_Z = 0.7, 3.0
# The share of the error that twice the labels should remove, to be worth or not worth buying.
_WORTHWHILE_GAIN, _NEGLIGIBLE_GAIN = 0.02, 0.01
_PRINTED_SUSPECTS = 10


@dataclass(frozen=True)
class Report:
    """A verdict on a model. `print` it to read it in plain words.

    Attributes:
        num_labels: How many labels it rests on.
        measure: What `error` is, in words.
        error: On new rows like the pool's: the root mean squared error in the label's own units, or
            the share of wrong classes. NaN if the labels are too few to check each other.
        baseline_error: The same for a constant guess: the mean, or the commonest class.
        low: The lower end of a 95% interval for `error`.
        high: Its upper end.
        useful: Whether the model beats the constant guess, by its error or for classes by `auc`,
            or `None` if the labels cannot tell.
        suspects: Pool positions of labels that look wrong, the worst first.
        more_labels_help: Whether twice the labels would lower the error by 2% or more, or `None`
            if the labels cannot tell.
        curve: The error with fewer of the labels, by their number.
        caveats: The reasons why `error` may be off by more than a quarter, if any.
        auc: For classes, the area under the ROC curve of each against the rest, averaged with
            equal weights. It shows what a model finds of rare classes, which `error` hides.
    """

    num_labels: int
    measure: str
    error: float
    baseline_error: float
    low: float
    high: float
    useful: bool | None
    suspects: tuple[int, ...]
    more_labels_help: bool | None
    curve: dict[int, float]
    caveats: tuple[str, ...]
    auc: float = math.nan

    @property
    def reliable(self) -> bool:
        """Whether there is no caveat."""
        return not self.caveats

    def __str__(self) -> str:
        return self.describe()

    def describe(self, places: Mapping[int, str] | None = None) -> str:
        """The text that `print` shows. `places` may say where each suspect is to be found."""
        guess = "the mean" if self.measure == ROOT_MEAN_SQUARE else "the commonest class"
        lines = [
            {
                True: f"The model is useful: it does better than always guessing {guess}.",
                False: f"The model is useless so far: it is no better than guessing {guess}.",
                None: f"Cannot tell yet whether the model is better than guessing {guess}.",
            }[self.useful]
        ]
        if self.useful and self.high >= self.baseline_error and math.isfinite(self.auc):
            lines = [
                f"The model is useful: it ranks each class's rows above the others (AUC "
                f"{self.auc:.2f}). To find a rare class, go by its probability."
            ]
        if math.isfinite(self.error):
            lines.append(
                f"Its {self.measure} is {'about' if self.reliable else 'very roughly'} "
                f"{self._figure(self.error)} (likely {self._figure(self.low)} to "
                f"{self._figure(self.high)}), against {self._figure(self.baseline_error)} for that "
                f"guess, judged from {self.num_labels} labels."
            )
        lines += [f"Cannot tell the error reliably: {caveat}" for caveat in self.caveats]
        if self.suspects:
            shown = self.suspects[:_PRINTED_SUSPECTS]
            names = ", ".join((places or {}).get(row, f"row {row}") for row in shown)
            hidden = len(self.suspects) - len(shown)
            subject = "this label, which looks" if len(shown) == 1 else "these labels, which look"
            lines.append(f"Check {subject} wrong: {names}{f' and {hidden} more' * bool(hidden)}.")
        lines.append(
            {
                True: "More labels are likely to help.",
                False: "More labels are unlikely to help much.",
                None: "Cannot tell whether more labels would help.",
            }[self.more_labels_help]
        )
        return "\n".join(lines)

    def _figure(self, value: float) -> str:
        if self.measure == WRONG_SHARE:
            return f"{value:.0%}" if value >= 0.1 else f"{value:.1%}"
        return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.3g}"


def report_numbers(
    rows: np.ndarray,
    labels: np.ndarray,
    left_out: np.ndarray,
    weights: np.ndarray | None = None,
    curve: Mapping[int, float] | None = None,
    *,
    caveats: Iterable[str] = (),
    doubt: float = 0.0,
    floor: float | None = None,
) -> Report:
    """Judge a regression.

    Args:
        rows: The labelled pool positions, shape `(k,)`.
        labels: Shape `(k,)` or `(k, outputs)`. Squared errors are averaged over the outputs.
        left_out: Each row's prediction by a fit without it, or NaN where there is no such fit.
        weights: How many of the rows to predict each one stands for. By default, equally many.
        curve: The error with fewer labels. That with all of them is added.
        caveats: Reasons of the caller's own to distrust the error, each ending in a full stop.
        doubt: The relative standard error that comes from the rows not being a random sample.
        floor: The error with every row labelled, if it is known. It then replaces the curve in
            judging whether more labels would help.
    """
    shape = (len(rows), -1 if len(rows) else 1)
    labels, left_out = (np.asarray(part, float).reshape(shape) for part in (labels, left_out))
    checked = np.isfinite(left_out).all(1)
    shares = _shares(weights, checked)
    if shares is None:
        return _without_verdict(len(rows), ROOT_MEAN_SQUARE, caveats)
    suspects, is_gross = suspect_numbers(labels, left_out)
    labels, left_out = labels[checked], left_out[checked]
    # In this unit no square leaves the float range.
    unit = float(np.abs(labels - labels[0]).max()) or 1.0
    offsets = (labels - labels[0]) / unit
    losses = np.square((labels - left_out) / unit).mean(1)
    baseline_losses = np.square((offsets - shares @ offsets) / (1 - shares)[:, None]).mean(1)
    loss, baseline_loss = float(shares @ losses), float(shares @ baseline_losses)
    error, baseline_error = unit * loss**0.5, unit * baseline_loss**0.5
    spread = math.hypot(_standard_error(losses, shares) / (2 * loss) if loss else 0.0, doubt)
    reach = math.exp(_Z * spread)
    # A fit that is exact but for rounding needs no more evidence.
    is_exact = error <= 1e-6 * baseline_error
    caveats = [*caveats, *([] if is_exact else _too_uncertain(shares, spread))]
    useful = _beats_baseline(losses, baseline_losses, shares, error, baseline_error)
    curve = dict(sorted({**(curve or {}), len(rows): error}.items()))
    helps = _more_labels_help(curve, 2, baseline_error, useful, floor) if not is_exact else False
    if is_gross:
        caveats = ["a label lies so far from the others that it decides the fit. Check it first."]
        useful = helps = None
    return Report(
        len(rows),
        ROOT_MEAN_SQUARE,
        error,
        baseline_error,
        error / reach,
        error * reach,
        useful,
        tuple(np.asarray(rows)[suspects].tolist()),
        helps,
        curve,
        tuple(caveats),
    )


def report_classes(
    rows: np.ndarray,
    labels: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray | None = None,
    curve: Mapping[int, float] | None = None,
    *,
    caveats: Iterable[str] = (),
    doubt: float = 0.0,
) -> Report:
    """Judge a classifier. The other arguments are those of `report_numbers`.

    Args:
        rows: The labelled pool positions, shape `(k,)`.
        labels: Each row's class, as a column of `scores`.
        scores: The fitted indicators of the classes for each row, by a fit without it.
        weights: How many of the rows to predict each one stands for. A near copy has zero.
        curve: The share of wrong classes with fewer labels.
        caveats: Reasons of the caller's own to distrust the error.
        doubt: The relative standard error that comes from the rows not being a random sample.
    """
    labels, scores = np.asarray(labels, np.int64), np.asarray(scores, float)
    shares = _shares(weights, np.ones(len(rows), bool))
    if len(np.unique(labels)) == 1:
        caveats, shares = [*caveats, "every label so far is the same class."], None
    if shares is None:
        return _without_verdict(len(rows), WRONG_SHARE, caveats)
    suspects = suspect_classes(labels, scores, shares > 0)
    losses = (scores.argmax(1) != labels).astype(float)
    baseline_losses = (np.bincount(labels, shares).argmax() != labels).astype(float)
    error, baseline_error = float(shares @ losses), float(shares @ baseline_losses)
    low, high = wilson_interval(error, 1 / float(shares @ shares))
    low = max(0.0, error - math.hypot(error - low, _Z * doubt * error))
    high = min(1.0, error + math.hypot(high - error, _Z * doubt * error))
    spread = (high - low) / (2 * _Z * error) if error else math.inf
    fewer_errors = _beats_baseline(losses, baseline_losses, shares, error, baseline_error)
    auc, by_chance = _macro_auc(labels[shares > 0], scores[shares > 0])
    useful = fewer_errors
    if auc > max(_USEFUL_AUC, 0.5 + _AUC_Z * by_chance):
        useful = True
    elif useful is False and not max(auc, 0.5) + _Z * by_chance < _USEFUL_AUC:
        useful = None
    curve = dict(sorted({**(curve or {}), len(rows): error}.items()))
    return Report(
        len(rows),
        WRONG_SHARE,
        error,
        baseline_error,
        low,
        high,
        useful,
        tuple(np.asarray(rows)[suspects].tolist()),
        _more_labels_help(curve, 1, baseline_error, fewer_errors, None),
        curve,
        (*caveats, *_too_uncertain(shares, spread)),
        auc,
    )


def wilson_interval(share: float, count: float) -> tuple[float, float]:
    """The 95% score interval for a share of `count` independent trials."""
    pull = _Z**2 / count
    share = min(max(share, 0.0), 1.0)
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    centre = (share + pull / 2) / (1 + pull)
    return max(0.0, min(share, centre - half)), min(1.0, max(share, centre + half))


def _shares(weights: np.ndarray | None, checked: np.ndarray) -> np.ndarray | None:
    """The weights of the rows that have a prediction, summing to one. None if they are too few."""
    weights = (np.ones(len(checked)) if weights is None else np.asarray(weights, float))[checked]
    if np.count_nonzero(weights) < _FEWEST_LABELS or 2 * len(weights) < len(checked):
        return None
    return weights / weights.sum()


def _without_verdict(num_labels: int, measure: str, caveats: Iterable[str]) -> Report:
    reasons = tuple(caveats) or ("the labels are too few to check each other. Label more rows.",)
    high = 1.0 if measure == WRONG_SHARE else math.inf
    return Report(num_labels, measure, math.nan, math.nan, 0.0, high, None, (), True, {}, reasons)


def _standard_error(values: np.ndarray, shares: np.ndarray) -> float:
    """Of the weighted mean."""
    return float(np.linalg.norm(shares * (values - shares @ values) / (1 - shares)))


def _macro_auc(labels: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """The mean over classes with two labels or more, and its standard error for random labels."""
    counts = np.bincount(labels, minlength=scores.shape[1])
    known = np.flatnonzero(counts > 1)
    if len(known) < 2:
        return math.nan, math.inf
    areas = []
    for code in known:
        own, rest = scores[labels == code, code], np.sort(scores[labels != code, code])
        below = rest.searchsorted(own, "left") + rest.searchsorted(own, "right")
        areas.append(below.mean() / (2 * len(rest)))
    # Mann and Whitney's variance. Any class's scores follow from those of the others.
    variances = (len(labels) + 1) / (12 * counts[known] * (len(labels) - counts[known]))
    return float(np.mean(areas)), math.sqrt(variances.mean() / (len(known) - 1))


def _too_uncertain(shares: np.ndarray, spread: float) -> list[str]:
    if (1 + 1e-9) / (shares @ shares) < FEWEST_EFFECTIVE_LABELS:
        return ["the labels are too few to measure it."]
    if spread > LARGEST_RELATIVE_ERROR:
        return ["it rests on a few misses, so it may be off by more than a quarter."]
    return []


def _beats_baseline(
    losses: np.ndarray,
    baseline_losses: np.ndarray,
    shares: np.ndarray,
    error: float,
    baseline_error: float,
) -> bool | None:
    gains = baseline_losses - losses
    is_clear = shares @ gains > _Z * _standard_error(gains, shares)
    # A few extreme labels blur the gain however well they are predicted, but not the ratio.
    if error < _USEFUL_RATIO * baseline_error and (is_clear or error < baseline_error / 3):
        return True
    return False if error >= _USELESS_RATIO * baseline_error else None


def _more_labels_help(
    curve: dict[int, float],
    power: int,
    baseline_error: float,
    useful: bool | None,
    floor: float | None,
) -> bool | None:
    """Project the error to twice the labels, taking error**power to be a + b/labels."""
    count, error = max(curve.items())
    if error == 0:
        return False
    recent = {n: value for n, value in curve.items() if 5 * n >= count and math.isfinite(value)}
    if floor is not None:
        excess = 1 - (floor / error) ** power
    elif len(recent) > 1:
        relative = (np.array(list(recent.values())) / error) ** power
        excess = np.polyfit(count / np.array(list(recent)), relative, 1)[0]
    else:
        return None
    gain = 1 - (1 - min(excess, 1) / 2) ** (1 / power)
    if not useful:
        # A flat curve may only mean that learning has not begun, and a falling one only that the
        # model overfits less.
        return True if error * (1 - gain) < _USELESS_RATIO * baseline_error else None
    return True if gain >= _WORTHWHILE_GAIN else False if gain < _NEGLIGIBLE_GAIN else None
