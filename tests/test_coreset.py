"""What a coreset keeps and suspects, on both of its proxies."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist
from torch.utils.data import Subset, TensorDataset

from tests.learners.jobs import clusters
from torchlvs import Coreset, LogisticHead, Pool, RidgeHead, coreset
from torchlvs.coresets.kernel import ProxyKernel
from torchlvs.coresets.proxy import ExactProxy, NystromProxy
from torchlvs.coresets.rounds import draw_systematically

pytestmark = pytest.mark.filterwarnings("error")
SAMPLE = Path(__file__).parent / "samples/coreset-v1.json"


@pytest.fixture(params=["exact", "in batches"])
def either_proxy(request, monkeypatch):
    monkeypatch.setattr("torchlvs.coresets.kernel.TUNING_ROWS", 300)
    if request.param == "in batches":
        monkeypatch.setattr("torchlvs.coresets.search.BATCH_ROWS", 700)
        monkeypatch.setattr("torchlvs.coresets.proxy.LANDMARKS", 100)


def spoilt(labels, rate):
    is_wrong = torch.rand(len(labels)) < rate
    count = int(labels.max()) + 1
    return (labels + is_wrong * torch.randint(1, count, labels.shape)) % count, is_wrong


@pytest.mark.parametrize("make", [ExactProxy, NystromProxy])
def test_a_proxy_is_kernel_ridge_regression(make):
    rows, targets, wanted = torch.randn(40, 3) / 2, torch.randn(40, 2), torch.randn(40, 2)
    x, y, weights = rows.double().numpy(), targets.double().numpy(), torch.rand(40) + 0.5
    squares = cdist(x, x, "sqeuclidean")
    kernel = np.exp(-0.5 * squares) + np.exp(-2 * squares) + 0.25 * x @ x.T + 0.3

    def fit(kept, noise):
        return np.linalg.solve(kernel[np.ix_(kept, kept)] + np.diag(noise), kernel[kept]).T

    proxy, every = make(ProxyKernel(None, None, 0.5, 0.4), rows, targets), np.arange(40)
    others = [np.delete(every, row) for row in every]
    left_out = [fit(kept, 0.4 / weights[kept])[row] @ y[kept] for row, kept in enumerate(others)]
    np.testing.assert_allclose(proxy.fit_pool(weights), left_out, atol=5e-3)
    proxy.keep(torch.arange(4))
    proxy.keep(torch.arange(4, 10))
    smoother = fit(every[:10], np.full(10, 0.4))
    np.testing.assert_allclose(proxy.kept_predictions(), smoother @ y[:10], atol=5e-3)
    posterior = kernel - smoother @ kernel[:10]
    variances = 0.4 + np.diag(posterior)[:, None] * (make is ExactProxy)
    influence = posterior @ wanted.double().numpy() / variances
    np.testing.assert_allclose(proxy.influence(wanted), influence, atol=2e-2)


def test_a_round_draws_each_row_with_its_capped_probability():
    weights, rng = np.array([9.0, 0.5, 1, 2, 0.5, 4]), np.random.default_rng(0)
    expected = [1, 0.125, 0.25, 0.5, 0.125, 1]
    right = [draw_systematically(weights, 3, rng) for _ in range(4000)]
    wrong = [rng.choice(6, 3, replace=False, p=weights / 17) for _ in range(4000)]
    assert all(len(set(rows)) == 3 for rows in right)
    errors = [np.abs(np.bincount(np.ravel(d)) / 4000 - expected).max() for d in (right, wrong)]
    assert errors[0] < 0.025 < errors[1]


def test_classes_are_learnt_better_than_from_twice_the_random_rows(either_proxy):
    features, classes = clusters(5000, count=8, spread=2.5)
    labels, is_wrong = spoilt(classes[:2000], 0.2)
    before = features.clone(), labels.clone()
    kept = coreset(features[:2000], labels, 100, seed=0)
    assert all(map(torch.equal, before, (features, labels)))

    def error(rows):
        head = LogisticHead(40, 8, ridge=30.0).fit(features[rows], labels[rows])
        return (head.predict(features[2000:]) != classes[2000:]).float().mean()

    assert error(kept.indices) < np.mean([error(torch.randperm(2000)[:200]) for _ in range(5)])
    assert is_wrong[kept.indices].float().mean() < 0.08
    assert is_wrong[kept.suspects[:100]].float().mean() > 0.9
    assert is_wrong[kept.suspects].sum() > 0.75 * is_wrong.sum()
    assert (kept.indices.dtype, len(kept.indices.unique())) == (torch.int64, 100)
    assert len(list(Subset(TensorDataset(features), kept.indices))) == 100
    assert kept == coreset(features[:2000], labels, 100, seed=0)
    assert kept != coreset(features[:2000], labels, 100, seed=1)


@pytest.mark.parametrize("outputs", [1, 3])
def test_numbers_are_learnt_better_and_wild_ones_are_suspects(either_proxy, outputs):
    features = torch.randn(2000, 8) * torch.logspace(-3, 3, 8)
    truth = features / features.std(0) @ torch.randn(8, outputs)
    targets = truth + torch.randn(2000, outputs)
    clean = targets.clone()
    targets[[5, 1900], -1] = 1e4
    kept = coreset(features, targets, 60, seed=0)

    def error(rows):
        head = RidgeHead(8, outputs, ridge=0.0).fit(features[rows], clean[rows])
        return (head(features) - truth).square().mean()

    # One draw's error varies by half its size.
    draws = [kept.indices, *(coreset(features, targets, 60, seed).indices for seed in (1, 2, 3))]
    at_random = [torch.randperm(2000)[:120] for _ in range(20)]
    assert np.mean([*map(error, draws)]) < np.mean([*map(error, at_random)])
    assert sorted(kept.suspects.tolist()) == [5, 1900]
    assert not torch.isin(kept.indices, kept.suspects).any()
    assert "R² is 0." in str(kept)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_near_copies_are_kept_once_and_do_not_vouch(either_proxy, noise, monkeypatch):
    monkeypatch.setattr("torchlvs.coresets.duplicates._DISTANCES", 1)
    rows, classes = clusters(800, spread=1.2)
    labels, is_wrong = spoilt(classes, 0.05)
    origins = torch.randperm(4000) % 800
    features = rows[origins] + noise * torch.randn(4000, 40)
    for budget, most in ((300, 1), (800, 1), (1000, 2)):
        kept = coreset(features, labels[origins], budget, seed=0)
        assert (len(kept), origins[kept.indices].bincount().max()) == (budget, most)
    assert len(origins[kept.indices].unique()) == 800
    assert kept.num_copies == 3200
    assert is_wrong[origins[kept.suspects]].sum() >= 0.95 * 5 * is_wrong.sum()


def test_a_table_of_categories_is_no_heap_of_copies():
    cells = torch.randint(12, (1200,))
    labels, is_wrong = spoilt(cells % 3, 0.02)
    kept = coreset(torch.eye(12)[cells], labels, 60, seed=0)
    assert cells[kept.indices].bincount().tolist() == [5] * 12
    assert sorted(kept.suspects.tolist()) == is_wrong.nonzero()[:, 0].tolist()


def test_no_class_is_lost_while_the_budget_allows(either_proxy):
    features, classes = clusters(2000, count=20, spread=1.5)
    names = [f"c{code}" for code in classes.tolist()]
    names[1999], names[3], names[700] = "lone", "pair", "pair"
    for budget in (22, 23, 60, 2000):
        kept = coreset(features, names, budget, seed=0)
        assert len({names[row] for row in kept.indices}) == 22
        assert sum(count for count, _ in kept.classes.values()) == len(kept) == budget
    assert kept.classes["pair"] == (2, 2)
    assert 1999 not in kept.suspects
    assert "lone: 1 of 1" in str(kept)
    with pytest.warns(UserWarning, match="below the 22 classes"):
        assert len({names[row] for row in coreset(features, names, 5, seed=0).indices}) == 5


def test_a_rare_class_keeps_its_accuracy(either_proxy):
    features, classes = clusters(9000, count=3, spread=3)
    pool = ((classes > 0) | (torch.rand(9000) < 0.06)).nonzero()[:2000, 0]

    def recall(rows):
        head = LogisticHead(40, 3, ridge=30.0).fit(features[rows], classes[rows])
        return (head.predict(features[6000:][classes[6000:] == 0]) == 0).float().mean()

    kept = coreset(features[pool], classes[pool], 150, seed=0)
    at_random = [recall(pool[torch.randperm(2000)[:150]]) for _ in range(5)]
    assert recall(pool[kept.indices]) > np.mean(at_random)


def test_every_container_and_device_gives_a_like_result(either_proxy, device, tmp_path):
    features, classes = clusters(720)
    classes[17] = 0
    expected = coreset(features, classes, 40, seed=0)
    with torch.autocast("cpu"), torch.device("meta"):
        kept = coreset(features.to(device), classes.to(device), 40, seed=0)
    assert kept.indices.is_cpu
    assert (len(kept), kept.suspects.tolist()) == (40, [17])
    if device.type == "cpu":
        np.save(tmp_path / "pool.npy", features.numpy())
        assert kept == expected
        for pool in (tmp_path / "pool.npy", lambda: iter(features.split(77)), Pool(features)):
            assert coreset(pool, pd.Series(classes.numpy()), 40, seed=0) == expected


def test_the_products_run_on_the_accelerator(either_proxy, accelerator):
    features, classes = clusters(900)
    with accelerator.watch() as seen:
        coreset(features.to(accelerator.device), features[:, 0] + classes, 40, seed=0)
    assert {"coresets/duplicates.py", "coresets/proxy.py"} <= {
        p.split(":")[0] for p in seen.products
    }


def test_useless_features_are_named():
    with pytest.warns(UserWarning, match="barely beats.*better features"):
        assert len(coreset(torch.randn(300, 5), torch.randint(3, (300,)), 20, seed=0)) == 20
    with pytest.warns(UserWarning, match="barely beats"):
        assert len(coreset(torch.ones(50, 40), torch.randn(50), 20, seed=0)) == 20


@pytest.mark.parametrize("count", [2, 3, 9])
def test_tiny_pools_work(count):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for targets in (torch.arange(count) % 2, torch.randn(count)):
            assert len(coreset(torch.randn(count, 3), targets, count - 1, seed=0)) == count - 1


_rng = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ([0, 1] * 100, r"shape \(200,\).*300 rows"),
        ([0, 1, None] * 100, "None in row 2.*Drop"),
        (np.array([0.5, np.nan, 1] * 100), "nan in row 1.*Drop"),
        (pd.array(["a", "b", pd.NA] * 100), "row 2.*Drop"),
        (["a", " ", "b"] * 100, "row 1.*Drop"),
        ([0, 1, -100] * 100, "marks a missing label"),
        (["a"] * 300, "Every target is a.*coverage"),
        (["a", 1, 2] * 100, "all of one type"),
        ([f"id{row}" for row in range(300)], "most stand alone"),
        (_rng.poisson(1, 300), 'task="regression"'),
        (_rng.poisson(5, 300), 'task="regression"'),
        (_rng.integers(18, 70, 300), 'task="regression"'),
        (_rng.integers(10**5, size=300), 'task="regression"'),
        (np.eye(3, dtype=int)[[0, 1, 2] * 100], 'task="regression"'),
        (pd.Series([0, 1, 2] * 100, index=range(299, -1, -1)), "another order"),
    ],
)
def test_bad_targets_name_their_remedy(targets, message):
    with pytest.raises((TypeError, ValueError), match=message):
        coreset(pd.DataFrame(np.eye(300, 3), index=range(300)), targets, 20)


def test_a_task_overrules_the_type_and_bad_arguments_are_refused():
    features, classes = clusters(300)
    assert not coreset(features, classes, 20, task="regression").classes
    assert [*coreset(features, 10.0 * classes, 20, task="classification").classes] == [
        0,
        10,
        20,
        30,
    ]
    for arguments, options, message in [
        ((classes, 301), {}, "Lower the budget"),
        ((classes, 0.05), {}, "fraction"),
        ((classes, 0), {}, "at least 1"),
        ((classes, 20), {"task": "classes"}, "unknown"),
        ((classes / 3, 20), {"task": "classification"}, "no classes"),
    ]:
        with pytest.raises(ValueError, match=message):
            coreset(features, *arguments, **options)


@pytest.mark.parametrize("name", [str, bool, int])
def test_a_saved_coreset_opens_whole(name, tmp_path):
    features, classes = clusters(200)
    kept = coreset(features, [name(code) for code in classes.tolist()], 20, seed=0)
    kept.save(tmp_path / "kept.json")
    loaded = Coreset.load(tmp_path / "kept.json")
    assert (loaded, str(loaded), type(next(iter(loaded.classes)))) == (kept, str(kept), name)


def test_a_version_1_file_opens_and_a_damaged_one_is_explained(tmp_path):
    kept, stored = Coreset.load(SAMPLE), json.loads(SAMPLE.read_text())
    assert (kept.indices.tolist(), kept.suspects.tolist()) == (stored["indices"], [17])
    for change, message in [({"version": 2}, "Upgrade"), ({"indices": [5, 5]}, "damaged")]:
        (tmp_path / "kept.json").write_text(json.dumps(stored | change))
        with pytest.raises(ValueError, match=message):
            Coreset.load(tmp_path / "kept.json")


@pytest.mark.parametrize("form", ["indicator", "amount", "matrix"])
def test_rare_values_of_sparse_numbers_are_kept_and_not_accused(form):
    features = torch.randn(1000, 6)
    is_set = features[:, :2] + 0.5 * torch.randn(1000, 2) > 2.2
    targets = {
        "indicator": is_set[:, 0].float(),
        "amount": is_set[:, 0] * (1 + torch.rand(1000)),
        "matrix": torch.cat([is_set, features[:, 2:3] > 0], 1).float(),
    }[form]
    kept = coreset(features, targets, 100, seed=0)
    assert is_set[kept.indices, 0].float().mean() > is_set[:, 0].float().mean()
    assert len(kept.suspects) == 0


def test_a_sentinel_cell_and_rare_class_numbers_change_nothing():
    features = torch.randn(600, 4)
    labels = (features[:, 0] > -0.43).long() + (features[:, 0] > 0.43)
    labels[:9], labels[9:11] = 3, 4
    plain = coreset(features, labels, 30, seed=0)
    features[100, 0] = 999_999
    assert coreset(features, labels, 30, seed=0).proxy_error < plain.proxy_error + 0.02
