"""No argument is silently read as something that it is not."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from torchlvs.checks import as_float64, as_row_indices, check_flag, check_integer

FLAGS = np.arange(30) % 3 == 0


@pytest.mark.parametrize(
    "values",
    [
        FLAGS.astype(int),
        FLAGS.astype(int)[:20],
        FLAGS.astype(float),
        torch.tensor(FLAGS, dtype=torch.uint8),
        pd.Series(FLAGS).astype("Int8"),
        np.zeros(30, int),
        np.arange(30) % 4,
        [True, 5],
        np.ma.array([3, 4], mask=[False, True]),
        torch.ones(2, dtype=torch.bfloat16),
    ],
)
def test_what_only_looks_like_row_positions_is_refused(values):
    with pytest.raises(ValueError, match=r"labeled .*Pass"):
        as_row_indices(values, "labeled", 30)


@pytest.mark.parametrize(
    ("values", "size", "expected"),
    [
        ([1, 0], 2, [1, 0]),
        ([0], 1, [0]),
        ([1, 0, 1], 30, [1, 0]),
        (range(30), 30, list(range(30))),
        (pl.Series(FLAGS), 30, list(range(0, 30, 3))),
        (list(torch.tensor(FLAGS)), 30, list(range(0, 30, 3))),
    ],
)
def test_positions_and_masks_are_read(values, size, expected):
    assert as_row_indices(values, "labeled", size).tolist() == expected


def test_lists_of_tensors_are_read_from_any_device(device):
    rows = torch.tensor([4, 2], device=device)
    assert as_row_indices([*rows, 7], "labeled", 30).tolist() == [4, 2, 7]
    assert as_row_indices(set(rows), "labeled", 30).tolist() == [2, 4]
    assert as_float64(list(rows.half().requires_grad_()), "targets").tolist() == [4, 2]


@pytest.mark.parametrize(
    "values",
    [
        np.ma.array([1, -999], mask=[False, True]),
        pd.Series([True, None], dtype="boolean"),
        pd.Series([1, None], dtype="Int64"),
        pl.Series([1, None]),
        [1, None],
    ],
)
def test_a_missing_target_is_nan(values):
    with pytest.raises(ValueError, match="nan in row 1"):
        as_float64(values, "targets")
    np.testing.assert_array_equal(as_float64(values, "targets", allow_nan=True), [1, np.nan])


@pytest.mark.parametrize("dtype", ["datetime64[s]", "timedelta64[s]", "complex64"])
def test_dates_and_complex_numbers_are_no_targets(dtype):
    with pytest.raises(TypeError, match="real numbers"):
        as_float64(np.arange(3).astype(dtype), "targets")


def test_numerals_are_not_read_silently():
    with pytest.warns(UserWarning, match="holds text"):
        assert as_float64(pd.Series(["020", "1.5"]), "targets").tolist() == [20, 1.5]


def test_a_column_of_vectors_gives_several_targets():
    assert as_float64(pd.Series([[1, 2], [3, 4]]), "targets").tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("value", [torch.tensor(True), np.True_, torch.tensor(2.5), np.arange(2)])
def test_only_whole_numbers_are_counts(value):
    with pytest.raises((TypeError, ValueError), match="not a whole number"):
        check_integer(value, "budget")


def test_a_flag_is_true_or_false():
    assert [check_flag(v, "x") for v in (np.True_, 0, torch.tensor(True))] == [True, False, True]
    for value in ("False", None, 0.5, 2):
        with pytest.raises(TypeError, match="True or False"):
            check_flag(value, "intercept")
