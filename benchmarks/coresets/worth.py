"""How many random rows a coreset is worth, beside other subsets and beside all rows."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from benchmarks.coresets.peers import PEERS
from benchmarks.coresets.runs import best_settings, random_curve, rows_needed, stored, train
from benchmarks.coresets.tasks import Task, load_task
from benchmarks.learners.runs import geometric_mean
from benchmarks.tables import print_table
from torchlvs import coreset


class Cell:
    """One set at one budget. Each method gives its errors, a row for each seed."""

    def __init__(self, name: str, task: Task, budget: int) -> None:
        self.name, self.task, self.budget = name, task, budget
        self.seeds = range(2 if name.startswith("fashion") and "/" not in name else 3)
        self.steps = task.budgets()[budget]
        self.settings = best_settings(name.removesuffix("-noisy"), task, budget, self.steps)

    def errors(
        self, method: str, rows_of: Callable[[int], torch.Tensor], seeds: range | None = None
    ) -> np.ndarray:
        def run(seed: int) -> list[float]:
            return train(self.task, rows_of(seed), self.steps, self.settings, seed)

        key = f"{method}/{self.name}-{self.budget}"
        return np.array([stored(f"{key}-{s}", partial(run, s)) for s in seeds or self.seeds])

    def ours(self) -> np.ndarray:
        features, targets = self.task.features, self.task.targets
        return self.errors(
            "ours", lambda seed: coreset(features, targets, self.budget, seed).indices
        )

    def all_rows(self) -> np.ndarray:
        return self.errors("all", lambda _: torch.arange(len(self.task.targets)))

    def peer(self, peer: str) -> np.ndarray:
        """With the candidate that does best on the first seed."""

        def candidates(seed: int) -> list[torch.Tensor]:
            return list(PEERS[peer](self.name, self.task, self.budget, seed))

        def errors(number: int, seeds: range) -> np.ndarray:
            return self.errors(f"{peer}-{number}", lambda seed: candidates(seed)[number], seeds)

        best = min(range(len(candidates(0))), key=lambda number: errors(number, range(1))[0, 0])
        return errors(best, self.seeds)


def main(folder: str, names: tuple[str, ...], title: str) -> None:
    worths = []

    def rows() -> Iterator[list[str]]:
        for name in names:
            task = load_task(folder, name)
            for budget in task.budgets():
                cell = Cell(name, task, budget)
                curve = random_curve(name, task, budget, len(cell.seeds))
                found = [cell.ours(), *map(cell.peer, PEERS), cell.all_rows()]
                worths.append([rows_needed(errors[:, 0].mean(), curve) for errors in found])
                (error, by_class), (own, own_by_class) = curve[1].mean(0), found[0].mean(0)
                yield [
                    f"{name}, {budget / len(task.targets):.0%}",
                    f"{error:.4f} ± {curve[1][:, 0].std(ddof=1):.4f}",
                    f"{own:.4f}",
                    f"{by_class:.3f}, {own_by_class:.3f}" * task.has_classes,
                    *(f"{worth:.1f}" for worth in worths[-1]),
                ]
        yield [
            "Geometric mean",
            "",
            "",
            "",
            *(f"{geometric_mean(w):.2f}" for w in np.transpose(worths)),
        ]

    header = ["Set", "Error: random", "coreset", "By class: random, coreset", "Worth: coreset"]
    print_table([*header, *PEERS, "All rows"], rows(), title)
