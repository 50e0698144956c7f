"""Keep the plausible rows that a fit on the kept ones gets wrong, and the pool's fit gets right.

That gain is the reducible loss of Mindermann et al. (2022), with closed-form fits for networks.
"""

import numpy as np
import torch
from torch import Tensor

from torchlvs.coresets.judges import Judge
from torchlvs.coresets.proxy import Proxy
from torchlvs.devices import to_host

# This part of a round goes by plausibility alone.
BY_PLAUSIBILITY = 0.05
# While the kept rows are this few, or this few a class, each must speak for many others. So its
# influence on their predictions makes up this part of its gain, on a log scale.
FEW_ROWS, FEW_PER_CLASS, INFLUENCE = 300, 5, 2 / 3


def keep_in_rounds(
    proxy: Proxy,
    judge: Judge,
    targets: Tensor,
    predictions: Tensor,
    codes: np.ndarray,
    groups: np.ndarray,
    counts: list[int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Positions in the proxy's batch, of which no two are in one group.

    Args:
        proxy: Looking at the batch.
        judge: Of the labels.
        targets: The batch's, as the proxy fits them.
        predictions: By the fit on the pool, without the row.
        codes: Each row's class, or its stratum of numbers.
        groups: An integer for each row, equal among near copies. Negative ones are barred.
        counts: How many rows each round keeps. The very first has a row of every class.
        rng: Decides the draws.
    """
    plausibility = to_host(judge.plausibility(targets, predictions)).numpy() + 1e-12
    # Within its class, or the classes that the proxy knows least would be starved.
    plausibility /= (np.bincount(codes, plausibility) / np.bincount(codes).clip(min=1))[codes]
    is_open, kept = (ranks_within(groups, -plausibility) == 0) & (groups >= 0), []
    for count in counts:
        chosen, weights = codes[:0], plausibility / plausibility.mean()
        if not proxy.num_kept:
            chosen = one_of_each_class(codes, plausibility * (is_open + 1e-9), count, rng)
            is_open &= ~np.isin(groups, groups[chosen])
        else:
            gains = plausibility * is_open * _gains(proxy, judge, targets, predictions)
            # Taking the very best would give many rows that mend the same mistake.
            gains = (gains / max(gains.max(), 1e-300)) ** proxy.greed
            weights = BY_PLAUSIBILITY * weights + gains / max(gains.mean(), 1e-300)
        candidates = rng.permutation(np.flatnonzero(is_open))
        candidates = candidates[codes[candidates].argsort(kind="stable")]
        drawn = candidates[draw_systematically(weights[candidates], count - len(chosen), rng)]
        is_open[drawn] = False
        kept.append(np.concatenate([chosen, drawn]))
        proxy.keep(torch.from_numpy(kept[-1]).to(targets.device))
    return np.concatenate(kept)


def _gains(proxy: Proxy, judge: Judge, targets: Tensor, predictions: Tensor) -> np.ndarray:
    fitted = proxy.kept_predictions()
    gains, lacking = judge.compare(targets, predictions, fitted)
    if proxy.num_kept < max(FEW_ROWS, FEW_PER_CLASS * targets.shape[1]):
        influence = ((targets - fitted) * proxy.influence(lacking)).sum(1).relu()
        gains = gains ** (1 - INFLUENCE) * influence**INFLUENCE
    return to_host(gains).numpy()


def one_of_each_class(
    codes: np.ndarray, weights: np.ndarray, most: int, rng: np.random.Generator
) -> np.ndarray:
    """A row of each class, drawn by weight. If they are too many, of the largest classes."""
    rows = np.flatnonzero(ranks_within(codes, rng.exponential(size=len(codes)) / weights) == 0)
    return rows[np.argsort(-np.bincount(codes)[codes[rows]], kind="stable")[:most]]


def draw_systematically(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Distinct positions, evenly spread, with probabilities in proportion up to a cap of 1."""
    if count == 0:
        return np.empty(0, np.int64)
    order = np.argsort(-weights, kind="stable")
    rest = np.cumsum(weights[order][::-1])[::-1][:count]
    # The margin keeps rounding from putting two points on one row.
    is_certain = weights[order[:count]] * np.arange(count, 0, -1) >= (1 - 1e-6) * rest
    certain = order[: count if is_certain.all() else is_certain.argmin()]
    others, left = np.delete(np.arange(len(weights)), certain), count - len(certain)
    if not left:
        return certain
    edges = np.cumsum(weights[others])
    points = (np.arange(left) + rng.random()) * (edges[-1] / left)
    return np.concatenate([certain, others[edges.searchsorted(points).clip(max=len(others) - 1)]])


def ranks_within(groups: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each row's place in its group, from 0 for the smallest key."""
    order, ranks = np.lexsort((keys, groups)), np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return ranks
