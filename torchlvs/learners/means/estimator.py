"""A learner for the mean label of a pool, which no model can bias."""

import heapq
import math
import warnings
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from torchlvs.checks import as_float64
from torchlvs.devices import HOST
from torchlvs.diagnostics.sandwich import Sandwich
from torchlvs.heads.ridge import RidgeHead
from torchlvs.learners.base import Learner
from torchlvs.learners.labels import as_numbers, check_same_shape
from torchlvs.learners.means.estimate import Estimate, Sampled, combine, interval
from torchlvs.learners.means.regressors import Regressors
from torchlvs.learners.means.stratum import Stratum
from torchlvs.pool import Pool, factors_of
from torchlvs.sources.reading import as_source

# The fewest labels that are worth a model of their own, and that an interval can rely on.
_LABELS_FOR_GUESSES, _LABELS_FOR_INTERVAL = 20, 30

# The latest regressors of a whole pool, with their predictions, for the next estimator on it.
_LATEST: WeakKeyDictionary[Pool, tuple[np.ndarray, Regressors]] = WeakKeyDictionary()


class MeanEstimator(Learner):
    """Estimates a pool's mean label, or the share of `True`, from few labels and without bias.

    The features only lower the variance. The estimate stays exactly unbiased in any number of
    rounds, as long as every queried row gets its label; `estimate` says when it is not.

    Args:
        features_or_pool: Embeddings or a numeric table, of any kind that `Pool` takes.
        seed: The same seed and calls give the same rows. `None` takes one from torch.
        predictions: A cheap guess for every row, in any unit, such as a language model's verdict:
            shape `(n,)`, or `(n, m)` for several. It is stored by `save`.

    Examples:
        >>> features = torch.randn(5000, 4)
        >>> estimator = MeanEstimator(features, seed=0)
        >>> rows = estimator.query(100)
        >>> estimator.teach(rows, features[rows, 0] > 0)
        >>> estimate = estimator.estimate()
        >>> estimate.unbiased, 0.35 < estimate.mean < 0.65
        (True, True)
    """

    _task = "mean"

    def __init__(
        self, features_or_pool: Any, seed: int | None = None, *, predictions: Any = None
    ) -> None:
        super().__init__(features_or_pool, seed)
        self._predictions = _as_predictions(predictions, self._rows.num_rows)
        self._strata: list[Stratum] = []
        self._regressors: dict[tuple[int, int, tuple[int, ...]], Regressors] = {}

    def grow(self, more_features: Any, predictions: Any = None) -> None:
        """Append rows, with their predictions if the earlier rows have any.

        The next queries go to the new rows until they have their share of the labels.
        """
        if (predictions is None) != (self._predictions.shape[1] == 0):
            raise ValueError(
                "The earlier rows have predictions. Pass those of the new rows too."
                if predictions is None
                else "The earlier rows have no predictions. Leave them out for the new rows too."
            )
        is_pool = isinstance(more_features, Pool)
        source = factors_of(more_features).rows.source if is_pool else as_source(more_features)
        more = _as_predictions(predictions, source.num_rows)
        if more.shape[1] != self._predictions.shape[1]:
            raise ValueError(
                f"predictions has {more.shape[1]} columns. Pass {self._predictions.shape[1]}, as "
                "for the earlier rows."
            )
        super().grow(source)
        self._predictions = np.concatenate([self._predictions, more])

    def estimate(self) -> Estimate:
        """The mean over the pool's rows, skipped ones aside. It warns if it is not unbiased."""
        if not self._labels:
            raise ValueError("There is no label yet. Call query, and teach the rows' labels.")
        known, samples, used, biases = self._gather()
        labels = self._labels_of(used)
        is_whole = len(self._labels) + len(self._skipped) == self._rows.num_rows
        if samples or is_whole or 0 in map(self._num_unanswered, self._strata):
            mean, error, freedom = combine(self._labels_of(known), samples)
        else:
            mean, freedom = labels.mean(0), len(labels) - 1
            left = 1 - len(labels) / (self._rows.num_rows - len(self._skipped))
            spread = labels.std(0, ddof=1) if freedom else np.full_like(mean, math.inf)
            error = spread * (left / len(labels)) ** 0.5
            biases = [
                "No label comes from a query, so this is their plain mean. It holds only if their "
                "rows were picked at random. For an estimate without that condition, call query."
            ]
        low, high, notes = mean.copy(), mean.copy(), []
        if not is_whole:
            for output, column in enumerate(labels.T):
                is_share = bool(np.isin(column, (0, 1)).all())
                ends = interval(mean[output], error[output], freedom, len(used), is_share)
                low[output], high[output] = ends
            if freedom + 1 < _LABELS_FOR_INTERVAL:
                notes.append("With so few labels, the interval is only a rough guide.")
        if unused := len(self._labels) - len(used):
            notes.append(
                f"{unused} labels are not used yet. Rows that are taught unasked after a query "
                "would bias the mean, so they count only once the draw reaches them."
            )
        for bias in biases:
            warnings.warn(f"The estimate may be biased. {bias}", stacklevel=2)
        figures: list[Any] = [mean, error, low, high]
        if not isinstance(next(iter(self._labels.values())), list):
            figures = [float(figure[0]) for figure in figures]
        mean, error, low, high = figures
        return Estimate(mean, error, low, high, len(used), not biases, (*biases, *notes))

    @classmethod
    def from_dict(
        cls, stored: Mapping[str, Any], features_or_pool: Any, **options: Any
    ) -> "MeanEstimator":
        """Undo `to_dict`. Only rows added since need `predictions`, then given for all."""
        state = stored.get("state")
        earlier = state.get("predictions") if isinstance(state, Mapping) else None
        if options.get("predictions") is None:
            options["predictions"] = earlier
        estimator = super().from_dict(stored, features_or_pool, **options)
        size = stored["pool_size"]
        same = np.array_equal(estimator._predictions[:size], _as_predictions(earlier, size))
        if estimator._strata and not same:
            raise ValueError(
                "predictions differs from those that the rows were drawn with. Leave it out: the "
                "saved ones are used."
            )
        return estimator

    def _choose(self, count: int) -> np.ndarray:
        strata, taken = self._all_strata(), set(self._unavailable().tolist())
        # Rows that were forgotten still belong to the sample, so they come first.
        asked = [[*s.aside, *self._order(s, s.size)] for s in strata]
        chosen = [row for rows in asked for row in rows if row not in taken][:count]
        taken.update(chosen)
        inside = np.fromiter(taken, dtype=np.int64, count=len(taken))
        used = [int(((inside >= s.start) & (inside < s.stop)).sum()) for s in strata]
        for number, more in enumerate(_allot(count - len(chosen), strata, used)):
            if more:
                stratum = strata[number]
                strata[number] = stratum.grown(more, self._regressors_of(stratum), self.seed)
                order = self._order(strata[number], used[number] + more)
                chosen += [row for row in order if row not in taken][:more]
        self._strata = strata
        return np.array(chosen, dtype=np.int64)

    def _all_strata(self) -> list[Stratum]:
        """Those drawn from, and one more for any rows that have joined since."""
        strata = list(self._strata)
        while strata and not strata[-1].sizes:
            strata.pop()
        start, stop = strata[-1].stop if strata else 0, self._rows.num_rows
        aside = tuple(sorted(row for row in {*self._labels, *self._skipped} if row >= start))
        return [*strata, Stratum(start, stop, aside)] if start < stop else strata

    def _order(self, stratum: Stratum, count: int) -> list[int]:
        if not count:
            return []
        positions = stratum.order(count, self._regressors_of(stratum), self.seed)
        return list(stratum.in_pool(positions).tolist())

    def _regressors_of(self, stratum: Stratum) -> Regressors:
        key = stratum.start, stratum.stop, stratum.aside
        if key not in self._regressors:
            before, after = np.arange(stratum.start), np.arange(stratum.stop, self._rows.num_rows)
            gaps = np.concatenate([before, np.array(stratum.aside, dtype=np.int64), after])
            pool = None if len(gaps) else self._given_pool
            latest = None if pool is None else _LATEST.get(pool)
            if latest is not None and np.array_equal(latest[0], self._predictions):
                found = latest[1]
            else:
                factors = None if pool is None else factors_of(pool)
                found = Regressors(self._rows, gaps, self._predictions, factors)
            if pool is not None:
                _LATEST[pool] = self._predictions, found
            self._regressors[key] = found
        return self._regressors[key]

    def _gather(self) -> tuple[list[int], list[Sampled], list[int], list[str]]:
        """The rows that stand for themselves, the samples, all rows used, and causes of bias."""
        known: list[int] = []
        used: list[int] = []
        samples, unanswered, unsampled, skipped = [], 0, 0, 0
        for stratum in self._all_strata():
            taught = [row for row in self._labels if stratum.start <= row < stratum.stop]
            missing = self._num_unanswered(stratum)
            sample = self._sample_in_use(stratum) if missing else np.empty(0, dtype=np.int64)
            rows = stratum.in_pool(sample).tolist()
            drawn = [row for row in rows if row in self._labels]
            own = [row for row in stratum.aside if row in self._labels] if drawn else taught
            known += own
            used += own
            if not drawn:
                unsampled += missing
                continue
            samples.append(self._sampled(stratum, sample, used))
            used += drawn
            skipped += self._late_skips(stratum)
            unanswered += sum(not self._is_answered(row) for row in [*stratum.aside, *rows])
        causes = {
            f"{unanswered} queried rows have no label yet, and are taken to be like the others. "
            "Teach them, or skip those that cannot be labelled.": unanswered,
            f"{skipped} rows were skipped after the draw began, so this is the mean of the rows "
            "that can be labelled. Estimating their number leaves a small bias.": skipped,
            f"{unsampled} rows that joined the pool later are left out, since none of them has "
            "been drawn and labelled. Query more rows.": unsampled,
        }
        return known, samples, used, [cause for cause, count in causes.items() if count]

    def _sample_in_use(self, stratum: Stratum) -> np.ndarray:
        """The order, up to the end of the last query that has an answer."""
        if not stratum.sizes:
            return np.empty(0, dtype=np.int64)
        count = stratum.size + len(self._labels) + len(self._skipped)
        order = stratum.order(count, self._regressors_of(stratum), self.seed)
        rows = stratum.in_pool(order).tolist()
        last = max(
            (n for n, row in enumerate(rows[: stratum.size]) if row in self._labels), default=0
        )
        size = next(size for size in stratum.sizes if size > last)
        # Queries pass over answered rows, so a few more may be labelled. Their number is random,
        # and would cost the exactness; after a skip that is gone anyway.
        if self._late_skips(stratum):
            while size < len(rows) and self._is_answered(rows[size]):
                size += 1
        return order[:size]

    def _sampled(self, stratum: Stratum, sample: np.ndarray, others: list[int]) -> Sampled:
        regressors = self._regressors_of(stratum)
        weights, shares = stratum.design(sample, regressors, self.seed)
        answered = np.array([self._is_answered(row) for row in stratum.in_pool(sample).tolist()])
        if not answered.all():
            drawn = weights > 1
            weights[drawn] *= drawn.sum() / max(1, (drawn & answered).sum())
            # With every row asked for, all weigh 1, and yet the answered ones are a sample.
            weights *= 1 if (drawn & answered).any() else stratum.num_rows / answered.sum()
        sample, weights = sample[answered], weights[answered]
        rows = stratum.in_pool(sample)
        labels = self._labels_of(rows.tolist())
        guesses = np.zeros_like(labels)
        if len(others) >= _LABELS_FOR_GUESSES:
            # These labels owe nothing to this stratum's draw, so a model may be tuned on them.
            anchor = stratum.in_pool(np.zeros(1, dtype=np.int64))
            features = regressors.centred(np.concatenate([others, rows]), anchor)
            head = RidgeHead(features.shape[1], labels.shape[1], device=HOST, dtype=torch.float64)
            head.fit(features[: len(others)], self._labels_of(others))
            guesses = (features[len(others) :] @ head.weight.T).numpy()
        whitened = regressors.whitened(sample, len(shares))
        fit = Sandwich(whitened, torch.from_numpy(weights), torch.from_numpy(shares))
        return Sampled(stratum.num_rows, fit, labels, guesses)

    def _late_skips(self, stratum: Stratum) -> int:
        """How many of the rows that could be drawn are skipped."""
        late = self._skipped.keys() - set(stratum.aside)
        return sum(stratum.start <= row < stratum.stop for row in late)

    def _num_unanswered(self, stratum: Stratum) -> int:
        answered = [*self._labels, *self._skipped]
        inside = sum(stratum.start <= row < stratum.stop for row in answered)
        return stratum.stop - stratum.start - inside

    def _is_answered(self, row: int) -> bool:
        return row in self._labels or row in self._skipped

    def _labels_of(self, rows: list[int]) -> np.ndarray:
        """Shape `(len(rows), outputs)`, with NaN for a row that has none."""
        blank = np.full_like(next(iter(self._labels.values())), math.nan)
        return np.array([self._labels.get(row, blank) for row in rows]).reshape(-1, blank.size)

    def _check_labels(self, labels: Any) -> list[Any]:
        return as_numbers(labels)

    def _check_consistent(self, labels: dict[int, Any]) -> None:
        check_same_shape(labels)

    def _labels_changed(self) -> None:
        """Nothing is kept that depends on the labels."""

    def _pool_grew(self, earlier_size: int) -> None:
        """Each stratum's regressors are of its own rows, so they still hold."""

    def _state(self) -> dict[str, Any]:
        return {
            "strata": [stratum.to_dict() for stratum in self._strata],
            "predictions": self._predictions.tolist() if self._predictions.size else None,
        }

    def _restore(self, state: Mapping[str, Any]) -> None:
        for stored in state["strata"]:
            start = self._strata[-1].stop if self._strata else 0
            self._strata.append(Stratum.from_dict(stored, start, self._rows.num_rows))


def _as_predictions(predictions: Any, num_rows: int) -> np.ndarray:
    if predictions is None:
        return np.empty((num_rows, 0))
    given = as_float64(predictions, "predictions").numpy()
    if given.ndim > 2 or len(given) != num_rows or not given.size:
        raise ValueError(
            f"predictions has shape {given.shape}. Pass a guess for every row, labelled or not: "
            f"shape ({num_rows},), or ({num_rows}, m) for several."
        )
    return given.reshape(num_rows, -1)


def _allot(count: int, strata: list[Stratum], used: list[int]) -> list[int]:
    """Share out labels, each to the stratum in which it lowers the variance most."""
    shares = [0] * len(strata)

    def claim(number: int) -> tuple[float, int, int]:
        size = strata[number].size + shares[number]
        return (
            math.sqrt(size * (size + 1)) / strata[number].num_rows,
            -strata[number].num_rows,
            number,
        )

    left = [stratum.stop - stratum.start - gone for stratum, gone in zip(strata, used, strict=True)]
    claims = sorted(claim(number) for number in range(len(strata)) if count and left[number])
    for _ in range(count):
        number = heapq.heappop(claims)[-1]
        shares[number] += 1
        if shares[number] < left[number]:
            heapq.heappush(claims, claim(number))
    return shares
