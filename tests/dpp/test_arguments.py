"""Arguments of dpp, lowrank and volume that could be read as something they are not."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torchlvs import dpp, lowrank, volume

ROWS = np.random.default_rng(0).standard_normal((12, 3))
READERS_OF_ENTRIES = [
    lambda **form: dpp.sample_k_dpp_mcmc(2, steps=20, seed=0, **form),
    lambda **form: dpp.sample_k_dpp(2, sampler="intermediate", seed=0, **form),
    lambda **form: lowrank.nystrom(2, seed=0, **form)[1],
    lambda **form: lowrank.kernel_ridge_leverage(1.0, landmarks=3, seed=0, **form),
]


@pytest.mark.parametrize("call", READERS_OF_ENTRIES)
def test_whatever_reads_entries_takes_what_a_pool_takes(call):
    for convert in (scipy.sparse.csr_array, pd.DataFrame, lambda rows: pd.Series(list(rows))):
        torch.testing.assert_close(call(features=convert(ROWS)), call(features=ROWS))
    with pytest.raises(ValueError, match="features holds nan"):
        call(features=np.ma.masked_greater(ROWS, 1))
    with pytest.raises(TypeError, match="features that it was made from"):
        call(kernel=dpp.decompose(features=ROWS))
    with pytest.raises(TypeError, match="gaussian_kernel"):
        call(kernel="rbf", features=ROWS)


def test_errors_name_the_argument_that_was_given():
    with pytest.raises(ValueError, match="kernel holds nan"):
        dpp.decompose(kernel=np.ma.masked_equal(np.eye(3), 0))
    with pytest.raises(ValueError, match=r"matrix has shape \(3,\)"):
        lowrank.column_subset(np.ones(3), 1)
    with pytest.raises(ValueError, match="not distances"):
        dpp.decompose(kernel=torch.cdist(*[torch.from_numpy(ROWS)] * 2))


def test_a_kernel_function_that_fails_off_its_diagonal_blocks_is_named(device):
    def kernel(left, right):
        gaps = (left - right.T).abs()
        return torch.where(gaps < 140, (-gaps).exp(), torch.nan)

    with pytest.raises(ValueError, match="kernel function's result holds nan"):
        dpp.sample_k_dpp_mcmc(3, kernel=kernel, features=torch.arange(300.0)[:, None].to(device))


def test_rounding_in_a_frames_float32_columns_is_no_direction():
    x, y = ROWS[:, :2].T.astype(np.float32)
    frame = pd.DataFrame({"x": x, "y": y, "sum": x + y, "count": np.arange(12)})
    assert dpp.decompose(features=frame).rank == 3
    with pytest.raises(ValueError, match="rank of 3"):
        lowrank.column_subset(frame, 4)
    head = volume.averaged_fit(frame, ROWS[:, 2], 8, draws=2, ridge=0.0, seed=0)
    assert head.weight.abs().max() < 10
    assert head.column_names == tuple(frame)


def test_masked_targets_repeated_rows_and_words_for_flags_are_refused():
    with pytest.raises(TypeError, match="fast"):
        volume.reverse_iterative(ROWS, 6, fast="False")
    with pytest.raises(ValueError, match="targets"):
        volume.averaged_fit(ROWS, np.ma.masked_greater(ROWS[:, 0], 0), 12, draws=1)
    with pytest.raises(ValueError, match="rows names an item twice"):
        volume.pair_inclusion_probabilities(ROWS, 6, rows=[3, 3, 5])
