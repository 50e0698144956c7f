import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

from tests import reference
from torchlvs import Pool, RidgeHead


def problem(num_rows, num_columns, outputs=1, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((num_rows, num_columns)) * rng.uniform(0.3, 3, num_columns) + 2
    targets = features @ rng.standard_normal((num_columns, outputs)) + 5
    targets += noise * rng.standard_normal(targets.shape)
    return features, targets, rng.lognormal(0, 1.5, num_rows)


def fitted(features, targets, weights=None, **options):
    outputs = 1 if np.ndim(targets) == 1 else targets.shape[1]
    head = RidgeHead(features.shape[1], outputs, dtype=torch.float64, **options)
    return head.fit(features, targets, weights)


@given(
    num_rows=st.integers(1, 30),
    num_columns=st.integers(1, 30),
    outputs=st.integers(1, 3),
    ridge=st.sampled_from([1e-3, 1.0, 1e4]),
    intercept=st.booleans(),
)
def test_matches_scikit_learn(num_rows, num_columns, outputs, ridge, intercept):
    features, targets, weights = problem(num_rows, num_columns, outputs)
    head = fitted(features, targets, weights, ridge=ridge, intercept=intercept)
    expected = Ridge(ridge, fit_intercept=intercept, solver="svd").fit(features, targets, weights)
    np.testing.assert_allclose(head.weight, expected.coef_.reshape(outputs, -1), 1e-7, 1e-9)
    np.testing.assert_allclose(head.bias if intercept else 0, expected.intercept_, 1e-7, 1e-9)


@given(
    num_rows=st.integers(1, 20),
    num_columns=st.integers(1, 12),
    rank=st.integers(0, 12),
    free_columns=st.integers(0, 3),
    intercept=st.booleans(),
)
def test_least_squares_has_minimum_norm(num_rows, num_columns, rank, free_columns, intercept):
    rng = np.random.default_rng(rank)
    tied = rng.integers(-3, 4, (num_rows, rank)) @ rng.integers(-3, 4, (rank, num_columns))
    features = np.c_[tied, rng.standard_normal((num_rows, free_columns))]
    _, targets, weights = problem(num_rows, 1)
    head = fitted(features, targets, weights, ridge=0.0, intercept=intercept)
    centred = [
        (part - intercept * np.average(part, 0, weights)) * np.sqrt(weights)[:, None]
        for part in (features - intercept * features[0], targets)
    ]
    expected = np.linalg.pinv(centred[0], 1e-10) @ centred[1]
    np.testing.assert_allclose(head.weight, expected.T, 1e-6, 1e-8)


def test_a_singular_system_gives_the_same_answer_on_every_call(device):
    features = torch.eye(5, device=device)
    features[0] = 0
    head = RidgeHead(5, ridge=0.0, intercept=False, device=device)
    for _ in range(20 if device.type != "sim" else 1):
        assert head.fit(features, [9, 1, 2, 3, 4]).weight[0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 1e-22, "auto"])
def test_units_and_offsets_do_not_hide_a_column(copied, ridge):
    plain = np.random.default_rng(0).random((50, 3))
    targets = plain @ [1.0, 2.0, 3.0]
    features = plain * [1e-6, 86_400, 1] + [1e-6, 1.7e9, 0]
    features = np.c_[features, features[:, 1]] if copied else features
    predicted = fitted(features, targets, ridge=ridge)(features)
    np.testing.assert_allclose(predicted[:, 0], targets, atol=1e-4)


@pytest.mark.parametrize("num_rows", [20, 400])
@pytest.mark.parametrize("ridge", [0.0, "auto"])
def test_layer_norm_output_with_vanishing_columns(num_rows, ridge):
    plain = torch.nn.functional.layer_norm(torch.randn(num_rows, 32), [32])
    targets = plain[:, 4:] @ torch.randn(28) + 0.01 * torch.randn(num_rows)
    features = plain * torch.tensor([1e-33, 1e-33] + [1] * 30)
    head = RidgeHead(32, ridge=ridge).fit(features, targets)
    limit = 0.05 if ridge == 0 or num_rows > 32 else targets.std()
    assert (head(features)[:, 0] - targets).square().mean().sqrt() < limit


@pytest.mark.parametrize(("num_rows", "levels"), [(300_000, 5), (30_000, 150)])
def test_rounding_over_many_one_hot_rows_is_not_taken_for_a_direction(num_rows, levels):
    features = 0.7 * torch.nn.functional.one_hot(torch.randint(levels, (num_rows,))).double()
    head = fitted(features, torch.randn(num_rows), ridge=0.0)
    assert abs(head.weight.sum()) < 1e-8


def leave_one_out_error(features, targets, weights, ridge):
    errors = []
    for row in range(len(features)):
        rest = np.arange(len(features)) != row
        fit = reference.ridge_fit(features[rest], targets[rest], weights[rest], ridge)
        errors.append(((reference.with_ones(features[[row]]) @ fit - targets[row]) ** 2).sum())
    return weights @ errors


@pytest.mark.parametrize("shape", [(25, 12), (14, 30), (13, 12)])
def test_auto_minimises_the_weighted_error_of_real_refits(shape):
    features, targets, weights = problem(*shape, outputs=2, noise=6)
    head = fitted(features, targets, weights)
    errors = [leave_one_out_error(features, targets, weights, r) for r in np.logspace(-3, 6, 60)]
    found = leave_one_out_error(features, targets, weights, head.fitted_ridge)
    assert found <= 1.005 * min(errors) < max(errors) / 1.1
    refit = fitted(features, targets, weights, ridge=head.fitted_ridge)
    torch.testing.assert_close(head.weight, refit.weight)


def test_auto_does_not_depend_on_the_scale_of_the_weights():
    features, targets, weights = problem(25, 12, noise=6)
    scaled = fitted(features, targets, 1e6 * weights)
    torch.testing.assert_close(scaled.weight, fitted(features, targets, weights).weight)


def test_rows_of_weight_zero_do_not_count():
    features, targets, weights = problem(30, 4)
    weights[:10], targets[:10] = 0, 1e9
    expected = fitted(features[10:], targets[10:], weights[10:])
    torch.testing.assert_close(fitted(features, targets, weights).weight, expected.weight)


@pytest.mark.parametrize("ridge", [0.0, 3.0])
def test_accumulated_batches_give_the_fit_of_all_rows(ridge):
    features, targets, weights = problem(100, 8, outputs=3)
    head = RidgeHead(8, 3, ridge=ridge, dtype=torch.float64)
    for rows in np.split(np.arange(100), [1, 4, 60]):
        head.accumulate(features[rows], targets[rows], weights[rows])
        with pytest.raises(ValueError, match="features holds nan"):
            head.accumulate(features * np.nan, targets)
    expected = fitted(features, targets, weights, ridge=ridge)
    torch.testing.assert_close(head.solve().state_dict(), expected.state_dict())
    with pytest.raises(RuntimeError, match="accumulate"):
        head.solve()


@pytest.mark.parametrize(("distinct", "repeats", "width"), [(58, 6, 96), (9000, 0, 40)])
def test_accumulating_finds_about_the_ridge_that_fit_does(distinct, repeats, width):
    rows = np.r_[:distinct, :repeats]
    parts = [part[rows] for part in problem(distinct, width, noise=20)]
    head = RidgeHead(width)
    for batch in zip(*(np.array_split(part, 8) for part in parts), strict=True):
        head.accumulate(*batch)
    assert head.solve().fitted_ridge == pytest.approx(fitted(*parts).fitted_ridge, rel=0.5)


def test_what_accumulating_keeps_does_not_grow():
    head, batch = RidgeHead(4), problem(5000, 4)
    sizes = [len(pickle.dumps(head.accumulate(*batch))) for _ in range(6)]
    assert max(sizes) < 1.1 * sizes[0] < batch[0].nbytes


def test_many_blocks_from_a_file_fit_and_predict_like_one(tmp_path):
    features, targets, weights = problem(300_000, 4)
    np.save(tmp_path / "features.npy", features)
    head = RidgeHead(4, dtype=torch.float64).fit(tmp_path / "features.npy", targets, weights)
    expected = reference.ridge_fit(features, targets, weights, head.fitted_ridge)
    predicted = head.predict(tmp_path / "features.npy")
    np.testing.assert_allclose(predicted, reference.with_ones(features) @ expected, 1e-8, 1e-8)


def test_far_more_columns_than_rows_need_no_d_by_d_matrix():
    features, targets = torch.randn(6, 200_000), torch.randn(6)
    head = RidgeHead(200_000, ridge=0.0).fit(features, targets)
    torch.testing.assert_close(head(features)[:, 0], targets, atol=1e-4, rtol=0)


def test_is_a_linear_layer_that_passes_gradients_and_keeps_no_graph(device):
    features = torch.randn(20, 3, device=device, requires_grad=True)
    head = RidgeHead(3, 2, device=device).fit(features, features[:, :2] * 2)
    linear = torch.nn.Linear(3, 2, device=device)
    linear.load_state_dict(head.state_dict())
    torch.testing.assert_close(head(features), linear(features))
    head(features).sum().backward()
    torch.testing.assert_close(features.grad, head.weight.sum(0).expand(20, 3))
    assert (head.weight.grad_fn, head.weight.grad) == (None, None)


@pytest.mark.parametrize("ridge", [0.0, 1.0, "auto"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_autocast_and_the_default_device_change_nothing(ridge, dtype):
    features, targets = torch.randn(20, 3).to(dtype)[:, [0, 1, 2, 2]], torch.randn(20)
    expected = RidgeHead(4, ridge=ridge).fit(features, targets)(features)
    with torch.autocast("cpu"), torch.device("meta"):
        head = RidgeHead(4, ridge=ridge, device="cpu").fit(features, targets)
        assert torch.equal(head(features), expected)
        assert torch.equal(head.predict(features), expected)
        assert head.accumulate(features, targets).solve()(features).isfinite().all()


def test_takes_data_frames_and_leaves_its_arguments_alone():
    arrays = problem(20, 3)
    copies = [array.copy() for array in arrays]
    expected = fitted(*arrays)(arrays[0])
    frame = pd.DataFrame(arrays[0])
    torch.testing.assert_close(
        fitted(frame, pd.Series(arrays[1][:, 0]), arrays[2])(frame), expected
    )
    assert all(map(np.array_equal, arrays, copies))


def with_value(array, row, value):
    array = array.copy()
    array[row] = value
    return array


FEATURES, TARGETS, WEIGHTS = problem(10, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((with_value(FEATURES, 4, np.inf), TARGETS), "features holds inf in row 4"),
        ((FEATURES, with_value(TARGETS, 5, np.nan)), "targets holds nan in row 5"),
        ((FEATURES, TARGETS, with_value(WEIGHTS, 6, np.nan)), "weights holds nan in row 6"),
        ((FEATURES, TARGETS, with_value(WEIGHTS, 7, -1)), "weights is negative in row 7"),
        ((FEATURES, TARGETS, 0 * WEIGHTS), "weights is zero in every row"),
        ((FEATURES, TARGETS, WEIGHTS[1:]), "weights has shape"),
        ((FEATURES, TARGETS[1:]), "targets has shape"),
        ((FEATURES, FEATURES), "out_features=1"),
        ((FEATURES[:, 1:], TARGETS), "in_features=3"),
        ((FEATURES[:0], TARGETS[:0]), "features has no rows"),
        ((FEATURES * 1e-60, TARGETS), "do not fit into torch.float32"),
    ],
)
def test_bad_input_is_explained_and_leaves_the_last_fit(arguments, message):
    head = RidgeHead(3).fit(FEATURES, TARGETS)
    before = head(FEATURES)
    with pytest.raises(ValueError, match=message):
        head.fit(*arguments)
    assert torch.equal(head(FEATURES), before)


def test_predicting_from_nan_names_the_row():
    with pytest.raises(ValueError, match="nan in row 4"):
        RidgeHead(3).predict(with_value(FEATURES, 4, np.nan))


def test_an_offset_that_float32_cannot_hold_is_reported():
    with pytest.warns(UserWarning, match="dtype=torch.float64"):
        RidgeHead(3).fit(FEATURES + 1.7e9, TARGETS)


def test_outputs_that_overflow_are_refused():
    head = RidgeHead(3).fit(FEATURES, 1e30 * TARGETS)
    with pytest.raises(ValueError, match="overflow"):
        head.predict(np.float32(1e30 * FEATURES))


def test_columns_are_matched_by_name_also_after_saving(tmp_path):
    frame = pd.DataFrame(FEATURES, columns=["area", "rooms", "age"])
    shuffled = frame[["rooms", "age", "area"]]
    head = RidgeHead(3).accumulate(frame[:4], TARGETS[:4]).accumulate(shuffled[4:], TARGETS[4:])
    torch.save(torch.nn.Sequential(head.solve()).state_dict(), tmp_path / "model.pt")
    model = torch.nn.Sequential(RidgeHead(3))
    model.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))
    expected = RidgeHead(3).fit(FEATURES, TARGETS)(FEATURES)
    for features in (shuffled, FEATURES, pd.DataFrame(FEATURES)):
        torch.testing.assert_close(model(features), expected)
    with pytest.raises(ValueError, match="lacks 'age' and has the unknown 'year'"):
        model(frame.rename(columns={"age": "year"}))
    assert head.fit(FEATURES, TARGETS).column_names is None


@pytest.mark.parametrize("in_batches", [False, True])
def test_a_column_is_judged_at_its_own_precision(in_batches):
    x, y = np.float32(problem(200, 2)[0].T)
    frame = pd.DataFrame({"x": x, "y": y, "sum": x + y, "count": np.arange(200)})
    head, targets = RidgeHead(4, ridge=0.0), x + np.sin(np.arange(200))
    if in_batches:
        head.accumulate(frame[:190], targets[:190])
        head.accumulate(frame[190:].astype(float), targets[190:]).solve()
    else:
        head.fit(frame, targets)
    assert head.weight.abs().max() < 1


@pytest.mark.parametrize("shape", [(60, 12), (12, 60)])
@pytest.mark.parametrize("condition", [1e1, 1e3, 1e5, 1e9])
@pytest.mark.parametrize("ridge", [0.0, 1e-20, 1e-9])
def test_accuracy_holds_on_both_sides_of_the_quick_path(shape, condition, ridge):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, 12)))[0] for size in shape)
    values, along = np.geomspace(1, 1 / condition, 12), rng.standard_normal(12)
    head = fitted(left * values @ right.T, left @ along, ridge=ridge, intercept=False)
    expected = right @ (along * values / (values**2 + ridge))
    assert np.linalg.norm(head.weight[0].numpy() - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(60, 12), (12, 60)])
@pytest.mark.parametrize("ridge", [0.0, 2.0, "auto"])
def test_plain_rows_need_no_svd_and_give_its_result(shape, ridge, monkeypatch):
    features, targets, weights = problem(*shape, noise=6)
    features[1], features[:, 3] = features[0], 7.0
    careful = RidgeHead(shape[1], ridge=ridge, dtype=torch.float64)
    careful.accumulate(features, targets, weights).solve()
    monkeypatch.delattr(torch.linalg, "svd")
    quick = fitted(features, targets, weights, ridge=ridge)
    torch.testing.assert_close(quick.state_dict(), careful.state_dict())


def test_a_pool_of_any_kind_shapes_the_penalty(device):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((60, 5)) @ rng.standard_normal((5, 5))
    frame, targets = pd.DataFrame(values, columns=list("abcde")), values[:8, 0] + rng.random(8)
    expected = RidgeHead(5).fit(values[:8], targets, pool=values).weight
    assert not torch.allclose(expected, RidgeHead(5).fit(values[:8], targets).weight)
    for pool in (frame.iloc[:, ::-1], Pool(frame.iloc[:, ::-1]), Pool(frame)):
        head = RidgeHead(5, device=device).fit(frame[:8], targets, pool=pool)
        torch.testing.assert_close(head.weight.cpu(), expected)
    for pool, message in ((values[:, 1:], "pool has 4 columns"), (values * np.nan, "pool holds")):
        with pytest.raises(ValueError, match=message):
            head.fit(values[:8], targets, pool=pool)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
@pytest.mark.parametrize("shape", [(30, 3), (3, 30)])
def test_values_whose_squares_leave_the_range_take_the_careful_path(unit, shape):
    features, targets, _ = problem(*shape)
    found = fitted(features * unit, targets, ridge=0.0).weight * unit
    torch.testing.assert_close(found, fitted(features, targets, ridge=0.0).weight)
