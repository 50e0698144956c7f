"""The excess loss of each way of choosing rows, under each head that could go with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from benchmarks.datasets import OUTPUTS
from benchmarks.peers import NESTED, PEERS, cached_rows
from torchlvs import Pool, RidgeHead, select
from torchlvs.checks import Ridge
from torchlvs.storage import replacing

WEIGHTED_METHODS = ("quadrature", "leveraged", "rescaled", "volume", "leverage_iid")
# Labels per dimension.
MULTIPLES = (2, 5, 10)


@dataclass
class Task:
    name: str
    features: Tensor
    targets: Tensor

    @cached_property
    def pool(self) -> Pool:
        return Pool(self.features)

    @cached_property
    def standardised(self) -> Tensor:
        """What the peers and random rows get. Our methods get the features as they come."""
        return (self.features - self.features.mean(0)) / self.features.std(0)

    @cached_property
    def least_loss(self) -> float:
        return self.loss(self.features, torch.arange(len(self.targets)), None, 0.0)

    def loss(self, features: Tensor, rows: Tensor, weights: Tensor | None, ridge: Ridge) -> float:
        head = RidgeHead(features.shape[1], ridge=ridge, dtype=features.dtype)
        head.fit(features[rows], self.targets[rows], weights)
        return float((head(features)[:, 0] - self.targets).square().sum())


def cell_sizes(features: Tensor, rows: Tensor) -> Tensor:
    """How many pool rows lie nearest to each chosen row."""
    points = features.float().numpy()
    centres = points[rows.numpy()]
    nearest = (np.square(centres).sum(1) - points @ (2 * centres.T)).argmin(1)
    return torch.from_numpy(np.bincount(nearest, minlength=len(rows)).clip(1)).double()


def score_once(task: Task, method: str, multiple: int, seed: int) -> dict[str, float]:
    """The excess loss of one selection, by head."""
    budget = multiple * task.pool.rank
    if method in PEERS:
        drawn = MULTIPLES[-1] * task.pool.rank if method in NESTED else budget
        rows = cached_rows(method, task.name, task.standardised, drawn, seed)[:budget]
    else:
        selection = select(task.pool, budget, method=method, seed=seed)
        rows = selection.indices
    ridges: dict[str, Ridge] = {"no ridge": 0.0}
    if method in WEIGHTED_METHODS:
        features, weightings = task.features, {"own weights": selection.weights}
    else:
        features, ridges["auto ridge"] = task.standardised, "auto"
        weightings = {"equal weights": None, "cell sizes": cell_sizes(features, rows)}
    return {
        f"{weighting}, {penalty}": task.loss(features, rows, weights, ridge) / task.least_loss - 1
        for weighting, weights in weightings.items()
        for penalty, ridge in ridges.items()
    }


def score(
    tasks: list[Task], method: str, seeds: int, reuse: bool, multiples: tuple[int, ...] = MULTIPLES
) -> dict[str, np.ndarray]:
    """Excess losses by head, of shape (seeds, tasks, multiples).

    Results are stored, and read back for peers or with ``reuse``.
    """
    by_task = []
    for task in tasks:
        name = "-".join(map(str, (task.name, method, seeds, *multiples)))
        cache = OUTPUTS / "labels" / f"{name}.npz"
        if not (cache.exists() and (reuse or method in PEERS)):
            runs = [[score_once(task, method, k, seed) for k in multiples] for seed in range(seeds)]
            scores = {head: [[run[head] for run in row] for row in runs] for head in runs[0][0]}
            cache.parent.mkdir(parents=True, exist_ok=True)
            with replacing(cache) as scratch:
                np.savez(scratch, **scores)
        with np.load(cache) as stored:
            by_task.append(dict(stored))
    return {head: np.stack([scores[head] for scores in by_task], axis=1) for head in by_task[0]}
