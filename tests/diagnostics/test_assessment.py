import math

import numpy as np
import pytest
import torch

from tests.reference import ridge_fit, with_ones
from torchlvs import Pool, assess, plan, select

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    base = rng.standard_t(5, (1500, 4))
    targets = base[:, 0] + 0.3 * base[:, 1] ** 2 + rng.standard_normal(1500)
    return base * [1, 30, 0.05, 1] + [0, 100, 0, 5], targets


@pytest.mark.parametrize(
    ("budget", "options"),
    [
        (55, {}),
        (900, {}),
        (900, {"method": "rescaled"}),
        (55, {"ridge": 1000.0}),
        (255, {"labeled": range(200)}),
    ],
)
def test_intervals_cover_the_full_fit_and_the_loss_is_calibrated(table, budget, options):
    features, targets = table
    pool, design = Pool(features), with_ones(features)
    full = ridge_fit(features, targets, ridge=options.get("ridge", 0))
    covered, estimated, actual = [], [], []
    for seed in range(120):
        selection = select(pool, budget, seed=seed, **options)
        report = assess(pool, selection, targets[selection.indices])
        shift = np.r_[report.intercept.item(), report.coefficients.numpy()] - full
        errors = np.r_[report.intercept_standard_error.item(), report.standard_errors.numpy()]
        covered.append(np.abs(shift) <= 1.96 * errors)
        estimated.append(report.excess_loss)
        actual.append(np.sum((design @ shift) ** 2) / np.sum((design @ full - targets) ** 2))
    assert 0.92 < np.mean(covered) < 0.985
    assert 0.8 < np.mean(estimated) / np.mean(actual) < 1.35


@pytest.mark.parametrize("intercept", [True, False])
def test_matches_the_sandwich_formula_with_explicit_refits(table, intercept, device):
    features, targets = table
    pool = Pool(torch.tensor(features), intercept=intercept, device=device)
    selection = select(pool, 40, seed=0)
    rows, weights = selection.indices.numpy(), selection.weights.numpy()
    x, y, design = features[rows], targets[rows], with_ones(features[rows], intercept)
    refits = [ridge_fit(x, y, weights * (rows != row), intercept=intercept) for row in rows]
    left_out = y - (design * refits).sum(1)
    solver = np.linalg.solve(design.T * weights @ design, design.T * weights)
    errors = np.sqrt(solver**2 @ (left_out**2 * (1 - 1 / weights)))
    with torch.device("meta"):
        report = assess(pool, selection, y)
    np.testing.assert_allclose(report.coefficients, (solver @ y)[-4:], rtol=1e-6)
    np.testing.assert_allclose(report.standard_errors, errors[-4:], rtol=1e-5)
    assert report.intercept_standard_error.item() == pytest.approx(errors[0] * intercept, rel=1e-5)
    assert report.reliable
    assert "column 3" in str(report)


def test_several_outputs_are_assessed_like_one_each(table):
    features, targets = table
    selection = select(features, 40, seed=0)
    both = np.c_[targets, targets**2][selection.indices]
    together, second = assess(features, selection, both), assess(features, selection, both[:, 1])
    assert together.coefficients.shape == (2, 4)
    torch.testing.assert_close(together.standard_errors[1], second.standard_errors)


def test_redundant_columns_and_a_lone_category_give_finite_errors(table):
    features, targets = table
    category = np.r_[2, np.arange(1499) % 2]
    pool = Pool(np.c_[features, np.eye(3)[category], np.ones(1500)].astype(np.float32))
    selection = select(pool, plan(pool).budget, seed=0)
    report = assess(pool, selection, targets[selection.indices])
    assert 0.03 < report.excess_loss < 0.3
    assert (report.standard_errors[4:7] < 1).all()
    assert report.standard_errors[7] == 0


def test_nothing_is_uncertain_with_every_label_or_an_exact_target(table):
    features, targets = (values[:80] for values in table)
    everything, some = select(features, 80, method="uniform"), select(features, 30)
    for selection, values in ((everything, targets), (some, features[:, 0]), (some, 0 * targets)):
        report = assess(features, selection, values[selection.indices])
        assert report.excess_loss == 0
        assert report.standard_errors.max() == 0


@pytest.mark.parametrize(
    ("budget", "options", "cause", "finite"),
    [
        (60, {"method": "quadrature"}, "biased", True),
        (60, {"method": "uniform"}, "biased", True),
        (12, {}, "too few", True),
        (4, {}, "too few", True),
        (5, {"ridge": 0.0}, "too few", False),
        (60, {"labeled": range(60)}, "too few", False),
    ],
)
def test_says_where_the_estimates_do_not_hold(table, budget, options, cause, finite):
    features, targets = table
    selection = select(features, budget, seed=0, **options)
    with pytest.warns(UserWarning, match=cause):
        report = assess(features, selection, targets[selection.indices])
    assert not report.reliable
    assert cause in str(report)
    assert math.isfinite(report.excess_loss) == finite
    assert not report.standard_errors.isnan().any()


def test_a_missed_direction_is_not_mistaken_for_certainty(table):
    features, targets = table
    features = np.c_[features, np.arange(1500) == 7]
    selection = select(features, 40, method="uniform", seed=0)
    with pytest.warns(UserWarning, match="biased|miss 1 of"):
        report = assess(features, selection, targets[selection.indices])
    assert report.excess_loss == math.inf


def test_bad_arguments_are_named(table):
    features, targets = table
    selection = select(features, 40, seed=0)
    with pytest.raises(ValueError, match=r"order of selection\.indices"):
        assess(features, selection, targets)
    with pytest.raises(ValueError, match="targets holds nan in row 39"):
        assess(features, selection, np.r_[targets[:39], np.nan])
    with pytest.raises(ValueError, match="different pool"):
        assess(features[::-1].copy(), selection, targets[:40])
    with pytest.raises(TypeError, match="selection"):
        assess(features, selection.indices, targets[:40])
