import math

import numpy as np
import pytest
import torch

from tests.reference import ridge_fit, with_ones
from torchlvs import Pool, plan, select


@pytest.mark.parametrize(("num_rows", "tails"), [(5000, 30), (5000, 2), (100, 30), (150, 1.5)])
def test_the_planned_budget_delivers_the_target(num_rows, tails):
    rng = np.random.default_rng(0)
    features = rng.standard_t(tails, (num_rows, 7))
    pool, design, losses = Pool(features), with_ones(features), []
    budget = plan(pool, excess_loss=0.1).budget
    for seed in range(200):
        targets = rng.standard_normal(num_rows)
        chosen = select(pool, budget, seed=seed)
        fit = ridge_fit(features[chosen.indices], targets[chosen.indices], chosen.weights)
        loss, best = (
            np.sum((design @ b - targets) ** 2) for b in (fit, ridge_fit(features, targets))
        )
        losses.append(loss / best - 1)
    assert 0.08 < np.mean(losses) < 0.12


@pytest.mark.parametrize("target", [0.5, 0.1, 1e-3])
def test_the_budget_is_the_least_that_meets_the_target(target):
    pool = Pool(torch.randn(2000, 5) ** 3)
    found = plan(pool, excess_loss=target)
    assert found == plan(pool, budget=found.budget)
    assert found.excess_loss <= target < plan(pool, budget=found.budget - 1).excess_loss


def test_the_ends_of_the_range():
    pool = Pool(torch.randn(50, 5))
    assert plan(pool, budget=50).excess_loss == 0
    assert plan(pool, excess_loss=1e-9).budget == 50
    assert plan(pool, excess_loss=100).budget == 12
    assert plan(pool, budget=6).excess_loss == math.inf
    assert "ridge" in str(plan(pool, budget=6))
    assert plan(torch.randn(10, 40)).budget == 10
    assert plan(Pool(torch.zeros(10, 2), intercept=False)).budget == 1


def test_says_whether_to_expect_a_gain_over_random_rows():
    flat, uneven = plan(torch.randn(3000, 100)), plan(torch.randn(3000, 5) ** 3)
    assert (flat.expected_gain, uneven.expected_gain) == ("little", "large")
    assert "little gain" in str(flat)
    assert f"{uneven.budget} labels" in str(uneven)


@pytest.mark.parametrize(
    "arguments",
    [
        {"excess_loss": 0},
        {"excess_loss": -1},
        {"excess_loss": math.nan},
        {"budget": 0},
        {"budget": 2.5},
        {"budget": 21},
        {"budget": 10, "excess_loss": 0.3},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        plan(torch.randn(20, 2), **arguments)


@pytest.mark.parametrize("target", [0.1, 0.3])
def test_a_target_beside_a_budget_is_refused_even_if_it_is_the_default(target):
    with pytest.raises(ValueError, match="Pass only one"):
        plan(torch.randn(50, 3), excess_loss=target, budget=10)
