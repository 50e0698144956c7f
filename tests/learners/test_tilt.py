"""RidgeHead.fit with a pool."""

import numpy as np
import pytest
import torch

from torchlvs import Pool, RidgeHead


@pytest.fixture
def pool():
    """Embeddings whose variance falls off along rotated axes."""
    rotation = torch.linalg.qr(torch.randn(60, 60).double()).Q
    return torch.randn(2000, 60).double() * torch.linspace(1, 0.02, 60) ** 2 @ rotation + 1


@pytest.mark.parametrize("count", [20, 200])
def test_a_given_ridge_is_a_plain_one_on_tilted_features(pool, count):
    rows, targets, weights = pool[:count], torch.randn(count, 2).double(), torch.rand(count) + 0.5
    variances, axes = np.linalg.eigh(np.cov(pool.numpy().T, bias=True))
    tilt = axes * np.sqrt(variances * variances.sum() / np.square(variances).sum())
    plain = RidgeHead(60, 2, ridge=3.0, dtype=torch.float64).fit(
        rows.numpy() @ tilt, targets, weights
    )
    shaped = RidgeHead(60, 2, ridge=3.0, dtype=torch.float64).fit(rows, targets, weights, pool=pool)
    torch.testing.assert_close(shaped(pool), plain(pool.numpy() @ tilt), atol=1e-6, rtol=0)
    assert shaped.fitted_ridge == pytest.approx(3.0)


def test_targets_on_the_strong_axes_need_fewer_labels(pool):
    signal = (pool - 1) @ torch.cov(pool.T) @ torch.randn(60, 30).double()
    targets = signal + signal.std() * torch.randn(2000, 30)
    plain, shaped = (
        (RidgeHead(60, 30).fit(pool[:30], targets[:30], **given)(pool) - signal).square().mean()
        for given in ({}, {"pool": Pool(pool)})
    )
    assert shaped < 0.97 * plain


@pytest.mark.parametrize("intercept", [True, False])
def test_ample_labels_overrule_the_prior_in_any_units(intercept, device):
    table = torch.randn(500, 4) * torch.tensor([1e-4, 1, 1e4, 0])
    targets = table[:, 0] * 1e4 + table[:, 1] + 2 * intercept + 1e-3 * torch.randn(500)
    head = RidgeHead(4, intercept=intercept, device=device)
    head.fit(table[:100].to(device), targets[:100], pool=table.to(device))
    assert (head(table)[:, 0] - targets).abs().max() < 0.01


def test_one_row_gives_its_label_and_another_width_is_refused(pool):
    assert RidgeHead(60).fit(pool[:1], [4.0], pool=pool)(pool[:2]).tolist() == [[4], [4]]
    with pytest.raises(ValueError, match="columns"):
        RidgeHead(60).fit(pool[:5], torch.ones(5), pool=pool[:, :3])
