import numpy as np
import pytest
import torch

from tests.determinants import uneven_rows
from torchlvs import lowrank


@pytest.mark.parametrize(
    "rows", [uneven_rows(20, 4), uneven_rows(6, 9), uneven_rows(20, 4) * [1e6, 1, 1, 1e-3]]
)
def test_scores_of_features_equal_an_svd(rows):
    left, values, _ = np.linalg.svd(rows, full_matrices=False)
    assert np.allclose(lowrank.rank_k_leverage(2, features=rows), (left[:, :2] ** 2).sum(1))
    expected = left**2 @ (values**2 / (values**2 + 3))
    assert np.allclose(lowrank.kernel_ridge_leverage(3.0, features=rows), expected)


def test_scores_of_a_kernel_equal_their_definition_and_landmarks_approach_them(device):
    rows = torch.randn(200, 2)
    kernel = np.exp(-(torch.cdist(rows.double(), rows.double()).numpy() ** 2) / 2)
    expected = np.linalg.solve(kernel + 0.5 * np.eye(200), kernel).diagonal()
    form = {"kernel": lowrank.gaussian_kernel(1.0), "features": rows.to(device)}
    with torch.device("meta"):
        exact, coarse, fine = (
            lowrank.kernel_ridge_leverage(0.5, landmarks=count, seed=0, **form)
            for count in (None, 10, 90)
        )
    assert (exact.device, exact.dtype) == (fine.device, fine.dtype) == (device, torch.float32)
    assert np.allclose(exact.cpu(), expected, rtol=1e-4)
    assert np.allclose(fine.cpu(), expected, rtol=0.01)
    assert not np.allclose(coarse.cpu(), expected, rtol=0.1)
    leading = np.linalg.eigh(kernel)[1][:, -3:]
    assert np.allclose(lowrank.rank_k_leverage(3, kernel=kernel), (leading**2).sum(1))


def test_meaningless_scores_are_refused():
    with pytest.raises(ValueError, match="above the rank of 2"):
        lowrank.rank_k_leverage(3, features=torch.randn(9, 2))
    with pytest.raises(ValueError, match="ridge=0"):
        lowrank.kernel_ridge_leverage(0.0, kernel=torch.eye(2))
