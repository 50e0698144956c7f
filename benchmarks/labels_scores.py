"""The excess loss of each way of choosing rows, under each head that could go with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from benchmarks.datasets import OUTPUTS, load_embeddings, load_tables
from benchmarks.peers import NESTED, PEERS, cached_rows
from torchlvs import Pool, RidgeHead, select
from torchlvs._checks import Ridge
from torchlvs._storage import replacing

OWN_METHODS = ("quadrature", "leveraged", "uniform")
TABLE_MULTIPLES = (2, 5, 10)
EMBEDDING_BUDGETS = (50, 100, 200, 400, 800)

# By head: shape (seeds, budgets, 2), the excess loss on all rows and on the unlabelled ones.
Scores = dict[str, np.ndarray]


@dataclass
class Task:
    name: str
    features: Tensor
    targets: Tensor
    is_table: bool

    @cached_property
    def pool(self) -> Pool:
        return Pool(self.features)

    @cached_property
    def prepared(self) -> Tensor:
        """What the peers get. Our methods get the features as they come."""
        centred = self.features - self.features.mean(0)
        return centred / self.features.std(0) if self.is_table else centred

    @property
    def budgets(self) -> tuple[int, ...]:
        if self.is_table:
            return tuple(multiple * self.pool.rank for multiple in TABLE_MULTIPLES)
        return EMBEDDING_BUDGETS

    @cached_property
    def best_errors(self) -> Tensor:
        return self.squared_errors(self.features, torch.arange(len(self.targets)), None, 0.0)

    def squared_errors(
        self, features: Tensor, rows: Tensor, weights: Tensor | None, ridge: Ridge
    ) -> Tensor:
        head = RidgeHead(features.shape[1], ridge=ridge, dtype=features.dtype)
        head.fit(features[rows], self.targets[rows], weights)
        return (head(features)[:, 0] - self.targets).square()

    def excess(self, errors: Tensor, rows: Tensor) -> tuple[float, float]:
        best = self.best_errors
        rest = (errors.sum() - errors[rows].sum()) / (best.sum() - best[rows].sum())
        return float(errors.sum() / best.sum()) - 1, float(rest) - 1


def load_tasks(folder: str) -> list[Task]:
    tables = [Task(name, *data, True) for name, data in load_tables(folder).items()]
    return tables + [Task(name, *data, False) for name, data in load_embeddings(folder).items()]


def cell_sizes(features: Tensor, rows: Tensor) -> Tensor:
    """How many pool rows lie nearest to each chosen row."""
    points = features.float().numpy()
    centres = points[rows.numpy()]
    nearest = (np.square(centres).sum(1) - points @ (2 * centres.T)).argmin(1)
    return torch.from_numpy(np.bincount(nearest, minlength=len(rows)).clip(1)).double()


def score_once(task: Task, method: str, budget: int, seed: int) -> dict[str, tuple[float, float]]:
    ridges: dict[str, Ridge] = {"auto ridge": "auto"}
    if task.is_table:
        ridges["no ridge"] = 0.0
    if method in PEERS:
        drawn = task.budgets[-1] if method in NESTED else budget
        rows = cached_rows(method, task.name, task.prepared, drawn, seed)[:budget]
    else:
        selection = select(task.pool, budget, method=method, seed=seed)
        rows = selection.indices
    if method in ("quadrature", "leveraged"):
        features, weightings = task.features, {"own weights": selection.weights}
        if task.is_table:
            del ridges["auto ridge"]
        else:
            ridges["selection's ridge"] = selection.ridge or "auto"
    else:
        features = task.prepared
        weightings = {"equal weights": None, "cell sizes": cell_sizes(features, rows)}
    return {
        f"{weighting}, {penalty}": task.excess(
            task.squared_errors(features, rows, weights, ridge), rows
        )
        for weighting, weights in weightings.items()
        for penalty, ridge in ridges.items()
    }


def score(task: Task, method: str, seeds: int, reuse: bool) -> Scores:
    """Score a method on a task. Results are stored, and read back for peers or with ``reuse``."""
    cache = OUTPUTS / "labels" / f"{task.name}-{method}-{seeds}.npz"
    if not (cache.exists() and (reuse or method in PEERS)):
        runs = [[score_once(task, method, k, seed) for k in task.budgets] for seed in range(seeds)]
        scores = {head: [[run[head] for run in row] for row in runs] for head in runs[0][0]}
        cache.parent.mkdir(parents=True, exist_ok=True)
        with replacing(cache) as scratch:
            np.savez(scratch, **scores)
    with np.load(cache) as stored:
        return dict(stored)
