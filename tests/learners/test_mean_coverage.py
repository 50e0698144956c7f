"""One draw is scored against many truths at once, as outputs, so that few draws tell much."""

import numpy as np
import pytest
from scipy import stats

from torchlvs import MeanEstimator, Pool

pytestmark = pytest.mark.filterwarnings("error")
ROWS = 2000
FEATURES = np.random.default_rng(0).standard_normal((ROWS, 2))
SAYS_YES = np.arange(ROWS) < ROWS / 4


def rarely(share, among=True):
    """For each of 40 truths, a mask of about this share of the rows."""
    return (np.random.default_rng(1).random((40, ROWS)) < share).T & np.c_[among]


def intervals(verdicts, truths, budget, earlier=(), bounds=None):
    """The coverage, that of mean ± 1.96 standard errors, and the width over a random sample's."""
    pool, found = Pool(FEATURES), []
    for seed in range(15):
        estimator = MeanEstimator(pool, seed, predictions=verdicts)
        estimator.teach(list(earlier), truths[list(earlier)])
        rows = estimator.query(budget).numpy()
        estimator.teach(rows, truths[rows])
        estimate = estimator.estimate(bounds=bounds)
        found.append([estimate.mean, estimate.standard_error, estimate.low, estimate.high])
    (mean, error, low, high), truth = np.swapaxes(found, 0, 1), truths.mean(0)
    return (
        np.mean((low <= truth) & (truth <= high)),
        np.mean(abs(mean - truth) <= 1.96 * error),
        np.mean((high - low) / (3.92 * truths.std(0) / budget**0.5)),
    )


@pytest.mark.parametrize(
    ("wrong", "budget", "earlier"),
    [(rarely(0.03), 50, range(0, 600, 2)), (rarely(0.02, ~SAYS_YES), 100, ())],
    ids=["after labels from elsewhere", "one-sided"],
)
def test_a_good_judge_keeps_the_coverage_of_a_share(wrong, budget, earlier):
    coverage, naive, width = intervals(SAYS_YES, SAYS_YES[:, None] ^ wrong, budget, earlier)
    assert naive < 0.9
    assert coverage >= 0.93
    assert width < 0.7


def test_a_judge_of_numbers_that_is_rarely_far_off_keeps_the_coverage():
    ratings = np.arange(ROWS) % 5 + 1.0
    coverage, naive, width = intervals(ratings, np.where(rarely(0.02), 5, ratings[:, None]), 100)
    assert naive < 0.9
    assert coverage >= 0.93
    assert width < 0.4


STARS = np.arange(ROWS) % 2 + 4.0


def test_bounds_cover_rare_ratings_that_nothing_shows():
    truths = np.where(rarely(0.02), 1, STARS[:, None])
    assert intervals(STARS, truths, 100)[0] < 0.93 <= intervals(STARS, truths, 100, (), (1, 5))[0]


def test_the_end_of_a_scale_counts_in_full_once_a_label_shows_it():
    verdicts = np.where(np.arange(ROWS) < 4, 1, STARS)
    assert intervals(verdicts, np.where(rarely(0.025), 1, verdicts[:, None]), 100, [0])[0] >= 0.93


def test_an_interval_that_rests_on_the_labels_range_says_so():
    def text(labels, **options):
        estimator = MeanEstimator(FEATURES, 0, predictions=STARS)
        rows = estimator.query(100).numpy()
        estimator.teach(rows, labels[rows])
        return str(estimator.estimate(**options))

    assert "bounds=" in text(STARS)
    assert "bounds=" not in text(STARS, bounds=(1, 5)) + text(STARS + rarely(0.5)[:, 0])
    assert text(STARS - 4) == text(STARS - 4, bounds=(0, 1))
    assert "inf" not in text(STARS * 0 + 5, bounds=(1, 5))
    for bad in ((1, 4), (5, 1), 5, (1, 2, 5), (1, np.inf), (np.nan, 5)):
        with pytest.raises(ValueError, match="bounds"):
            text(STARS, bounds=bad)


@pytest.mark.parametrize("yeses", [0, 2, 10, 50])
def test_without_a_model_the_interval_is_near_clopper_and_pearsons(yeses):
    estimator = MeanEstimator(np.ones((50_000, 1)), 0)
    estimator.teach(estimator.query(100), np.arange(100) < yeses)
    estimate, exact = estimator.estimate(), stats.binomtest(yeses, 100).proportion_ci()
    assert (estimate.low, estimate.high) == pytest.approx(tuple(exact), abs=0.011)


def test_labels_that_are_all_equal_claim_no_certainty():
    estimator = MeanEstimator(FEATURES, 0)
    estimator.teach(estimator.query(40), [[7, 0]] * 40)
    estimate = estimator.estimate()
    assert (estimate.low.tolist(), estimate.high[0]) == ([-np.inf, 0], np.inf)
    assert "one value so far" in str(estimate)
    assert "not hold if other values can occur" in str(estimate)
