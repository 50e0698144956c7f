import numpy as np
import pytest
import torch

from torchlvs import Pool, select
from torchlvs.linalg.scores import Scores
from torchlvs.methods.parts.priority import highest_priorities
from torchlvs.seeds import row_uniforms


@pytest.fixture
def features():
    return torch.randn(100, 9)


@pytest.mark.parametrize("budget", [3, 8, 19])
def test_auto_ridge_makes_the_effective_dimension_half_the_budget(features, budget):
    pool = Pool(features * torch.logspace(-4, 4, 9))
    assert pool.leverage(select(pool, budget).ridge).sum() == pytest.approx(budget / 2, rel=1e-5)
    assert select(pool, 20).ridge == 0


def test_fifty_labels_on_768_columns():
    selection = select(torch.randn(1000, 768), 50)
    assert (len(selection), selection.ridge > 0) == (50, True)


def test_seed_none_follows_the_global_generator(features):
    def two_draws():
        torch.manual_seed(7)
        return select(features, 20), select(features, 20)

    first, second = two_draws()
    assert first != second
    assert two_draws() == (first, second)


def test_every_bit_of_a_seed_counts(features):
    seeds = [0, 1, 2**32, 2**63, -1, np.int64(5)]
    assert len({tuple(select(features, 10, seed=seed).indices.tolist()) for seed in seeds}) == 6


def test_labeled_takes_positions_or_a_mask(features):
    mask = torch.zeros(100, dtype=torch.bool)
    mask[[4, 50]] = True
    expected = select(features, 30, labeled=[4, 50], seed=0)
    for labeled in (mask, {50, 4}, torch.tensor([4, 50, 4]), np.array([4, 50], dtype=np.uint8)):
        assert select(features, 30, labeled=labeled, seed=0) == expected
    assert expected.weights[:2].tolist() == [1, 1]
    assert select(features, 30, labeled=[], seed=0) == select(features, 30, seed=0)


def test_labeled_rows_and_extend_combine(features):
    first = select(features, 25, labeled=[7], seed=0)
    outside = next(row for row in range(100) if row not in first.indices)
    second = select(features, 40, extend=first, labeled=[*first.indices.tolist(), outside])
    assert second.indices[:26].tolist() == [*first.indices.tolist(), outside]
    assert second.labeled.tolist() == [7, outside]


def test_little_room_beside_labeled_rows_is_reported(features, caplog):
    with pytest.warns(UserWarning, match="carry the fit"):
        assert len(select(features, 32, labeled=range(30))) == 32
    assert "not exactly unbiased" in caplog.text
    features[:30] = features[0]
    with pytest.raises(ValueError, match=r"miss 9 of the pool's 10 directions.*budget to 39"):
        select(features, 32, labeled=range(30))


def swap_rows(features):
    features[[60, 61]] = features[[61, 60]]
    return features


def nudge_a_cell(features):
    features[77, 3] *= 1 + 1e-6
    return features


@pytest.mark.parametrize(
    "change",
    [swap_rows, nudge_a_cell, lambda x: x[:-1], lambda x: -x, lambda x: Pool(x, intercept=False)],
)
def test_extend_refuses_another_pool(features, change):
    first = select(features[:, :8], 20)
    with pytest.raises(ValueError, match=r"different pool.*labeled=extend.indices"):
        select(change(features[:, :8]), 30, extend=first)


def test_a_changed_category_is_another_pool():
    features = torch.eye(4).repeat(10, 1)
    before = Pool(features).fingerprint
    assert Pool(features.index_copy(0, torch.tensor([30]), features[[1]])).fingerprint != before


def test_extend_warns_of_arguments_that_it_overrides(features):
    first = select(features, 20, seed=1)
    with pytest.warns(UserWarning, match="method='uniform' is ignored"):
        assert select(features, 30, extend=first, method="uniform").method == "leveraged"
    with pytest.raises(ValueError, match="new total"):
        select(features, 10, extend=first)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 0}, "budget=0 is too small"),
        ({"budget": 2.5}, "budget=2.5 is not a whole number"),
        ({"budget": True}, "budget=True"),
        ({"budget": 101}, "budget=101 is more than the pool's 100 rows"),
        ({"budget": 5, "ridge": 0.0}, 'below the pool\'s rank of 10.*ridge="auto"'),
        ({"ridge": -1}, "ridge=-1"),
        ({"ridge": float("nan")}, "ridge=nan"),
        ({"ridge": "best"}, 'or "auto"'),
        ({"method": "best"}, "Choose from leveraged"),
        ({"seed": 0.5}, "seed=0.5"),
        ({"labeled": [100]}, "labeled names row 100"),
        ({"labeled": [-1]}, "labeled names row -1"),
        ({"labeled": [0.5]}, "integer row positions"),
        ({"labeled": range(21)}, "21 rows that are labeled already"),
        ({"extend": [1, 2]}, "Pass a Selection"),
        ({"q": np.ones(100)}, 'method="rescaled"'),
        ({"q": np.arange(100), "method": "rescaled"}, "q is zero in row 0"),
    ],
)
def test_bad_arguments_are_explained(features, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        select(features, **{"budget": 20, **arguments})


def splitmix(state):
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ state >> shift) * multiplier % 2**64
    return state ^ state >> 31


def test_row_uniforms_are_splitmix64_for_good():
    assert splitmix(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # the published first output
    states = [(splitmix(42) + (row + 1) * 0x9E3779B97F4A7C15) % 2**64 for row in range(5, 9)]
    assert row_uniforms(42, 5, 9).tolist() == [((splitmix(s) >> 11) + 1) / 2**53 for s in states]


@pytest.mark.parametrize("count", [0, 10, 50_000, 99_998])
def test_thresholded_priorities_are_those_of_a_full_sort(count):
    scores = np.random.default_rng(0).exponential(size=100_000)
    priorities = scores / row_uniforms(1, 0, len(scores))
    order = np.argsort(-priorities)
    rows, threshold = highest_priorities(Scores(scores), 1, count, order[[0, -1]])
    assert np.array_equal(rows, order[1 : count + 1])
    assert threshold == (priorities[order[count + 1]] if count < 99_998 else 0)
