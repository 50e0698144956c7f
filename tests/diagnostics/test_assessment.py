import math

import numpy as np
import pandas as pd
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
        (150, {"ridge": 5000.0}),
        (55, {"exclude": range(0, 1500, 3)}),
        (255, {"labeled": range(200)}),
    ],
)
def test_intervals_cover_the_full_fit_and_the_loss_is_calibrated(table, budget, options):
    features, targets = table
    pool, kept = Pool(features), np.delete(np.arange(1500), options.get("exclude", []))
    design = with_ones(features[kept])
    full = ridge_fit(features[kept], targets[kept], ridge=options.get("ridge", 0))
    least = np.sum((design @ ridge_fit(features[kept], targets[kept]) - targets[kept]) ** 2)
    covered, estimated, actual = [], [], []
    for seed in range(80):
        selection = select(pool, budget, seed=seed, **options)
        report = assess(pool, selection, targets[selection.indices])
        shift = np.r_[report.intercept.item(), report.coefficients.numpy()] - full
        errors = np.r_[report.intercept_standard_error.item(), report.standard_errors.numpy()]
        covered.append(np.abs(shift) <= 1.96 * errors)
        estimated.append(report.excess_loss)
        actual.append(np.sum((design @ (full + shift) - targets[kept]) ** 2) / least - 1)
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
        (4, {}, "too few", False),
        (12, {"ridge": 1e9}, "what the ridge costs", False),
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
    selection = select(features, 60, seed=0)
    labels = np.where(selection.indices == 7, np.nan, targets[selection.indices])
    with pytest.warns(UserWarning, match="miss 1 of the pool's 6 .* effect of 'rare' is unknown"):
        found = assess(features, selection, labels, names=[*"abcd", "rare"])
    assert (found.excess_loss, found.unknown_columns, found.skipped) == (math.inf, (4,), 1)
    assert found.standard_errors.isfinite().tolist() == [True] * 4 + [False]
    assert math.isfinite(found.report.error)


def test_a_missed_combination_names_every_column_in_it(table):
    features, targets = table
    features = np.c_[features, features[:, 0] + (np.arange(1500) == 7)]
    selection = select(features, 60, seed=0)
    labels = np.where(selection.indices == 7, np.nan, targets[selection.indices])
    with pytest.warns(UserWarning, match="effect of column 0, column 4 is unknown"):
        assert assess(features, selection, labels).standard_errors[1:4].isfinite().all()


@pytest.mark.parametrize(
    "container",
    [
        np.array,
        torch.tensor,
        np.ma.masked_invalid,
        lambda values: pd.Series(values, dtype="Float64"),
        lambda values: [None if math.isnan(value) else value for value in values],
    ],
)
def test_a_missing_target_is_left_out_and_counted(table, container):
    features, targets = table
    selection = select(features, 60, seed=0)
    rows, labels = selection.indices.numpy(), targets[selection.indices]
    labels[:2] = np.nan
    found = assess(features, selection, container(labels))
    expected = ridge_fit(features[rows[2:]], labels[2:], selection.weights[2:])
    np.testing.assert_allclose(found.coefficients, expected[1:], rtol=1e-6)
    assert (found.skipped, found.report.num_labels, found.reliable) == (2, 58, True)


def test_the_report_gives_the_error_in_the_labels_units(table):
    features, targets = table
    selection = select(features, 300, seed=0)
    found = assess(features, selection, 1e6 + 50 * targets[selection.indices])
    predicted = features @ found.coefficients.numpy() + found.intercept.item()
    assert found.report.low < np.std(predicted - 50 * targets) < found.report.high
    assert found.report.baseline_error == pytest.approx(50 * targets.std(), rel=0.15)
    assert (found.report.useful, found.report.more_labels_help) == (True, False)
    assert list(found.report.curve) == [75, 150, 300]
    assert str(found).startswith("The model is useful")


def test_random_labels_are_useless_and_a_slip_of_units_is_named(table):
    features, targets = table
    selection = select(features, 60, seed=0)
    assert assess(features, selection, targets[:60]).report.useful is False
    labels = 5 + targets[selection.indices]
    labels[11] *= 1000
    report = assess(features, selection, labels).report
    assert (report.suspects, report.reliable) == ((selection.indices[11].item(),), False)


def test_bad_arguments_are_named(table):
    features, targets = table
    selection = select(features, 40, seed=0)
    with pytest.raises(ValueError, match=r"order of selection\.indices"):
        assess(features, selection, targets)
    with pytest.raises(ValueError, match="targets holds inf in row 39"):
        assess(features, selection, np.r_[np.nan, targets[:38], np.inf])
    with pytest.raises(ValueError, match="Every row of targets holds NaN"):
        assess(features, selection, [np.nan] * 40)
    with pytest.raises(ValueError, match="another order"):
        assess(features, selection, pd.Series(targets)[selection.indices.numpy()].sort_index())
    with pytest.raises(ValueError, match="4 names"):
        assess(features, selection, targets[:40], names="abcd")
    with pytest.raises(ValueError, match="different pool"):
        assess(features[::-1].copy(), selection, targets[:40])
    with pytest.raises(TypeError, match="selection"):
        assess(features, selection.indices, targets[:40])
