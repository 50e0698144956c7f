"""How many times more steps shuffling needs to reach the same loss.

python -m benchmarks.training.steps DATA_FOLDER

Finished runs are kept in outputs/training-runs.jsonl. Delete it after a change to the sampler.
"""

import argparse
import json
import math
import statistics
from collections.abc import Iterator

import torch

from benchmarks.datasets import OUTPUTS
from benchmarks.tables import print_table
from benchmarks.training.runs import BATCH_SIZE, Result, train
from benchmarks.training.tasks import HELD_OUT, SPECIAL, TUNING, load_task

CACHE = OUTPUTS / "training-runs.jsonl"
LOSSES = ("training", "validation")
_LONGEST = {"training": 4, "validation": 2}


class Study:
    """The runs on one task."""

    def __init__(self, folder: str, name: str) -> None:
        self.name, self.task = name, load_task(folder, name)
        lines = CACHE.read_text().splitlines() if CACHE.exists() else []
        self._done = {tuple(key): Result(*result) for key, result in map(json.loads, lines)}

    def run(self, method: str, budget: float, rate: float, seed: int) -> Result:
        key = (self.name, method, budget, rate, seed)
        if key not in self._done:
            self._done[key] = train(self.task, method, budget, rate, seed)
            OUTPUTS.mkdir(exist_ok=True)
            with CACHE.open("a") as file:
                print(json.dumps([key, self._done[key]]), file=file)
        return self._done[key]

    def best_runs(self, method: str, budget: float, loss: str) -> list[Result]:
        """Every seed, at a rate that neither half nor twice it beats on the first seed."""

        def loss_at(rate: float) -> float:
            return getattr(self.run(method, budget, rate, 0), loss)

        rate = self.task.learning_rate
        for factor in (2, 0.5):
            while loss_at(rate * factor) < loss_at(rate):
                rate *= factor
            if rate != self.task.learning_rate:
                break
        return [self.run(method, budget, rate, seed) for seed in range(self.task.seeds)]

    def log_loss(self, method: str, budget: float, loss: str) -> float:
        runs = self.best_runs(method, budget, loss)
        return statistics.fmean(math.log(getattr(run, loss)) for run in runs)

    def gain(self, method: str, loss: str) -> float:
        """The budget at which shuffling first matches the method, between two that were run.

        It is 0 if half the budget suffices, and infinite if the longest does not.
        """
        goal = self.log_loss(method, 1, loss)
        budget = 0.5 if self.log_loss("shuffled", 1, loss) <= goal else 1
        while budget < _LONGEST[loss]:
            if (short := self.log_loss("shuffled", budget, loss)) <= goal:
                return 0
            if (long := self.log_loss("shuffled", 2 * budget, loss)) <= goal:
                return budget * 2 ** ((short - goal) / (short - long))
            budget *= 2
        return math.inf

    def step_milliseconds(self, method: str) -> float:
        steps = self.task.epochs * (len(self.task.training[0]) // BATCH_SIZE)
        runs = [run for key, run in self._done.items() if key[:3] == (self.name, method, 1)]
        return 1e3 * statistics.median(run.seconds for run in runs) / steps


def shown(gain: float, loss: str) -> str:
    return {0: "< 0.5", math.inf: f"not in {_LONGEST[loss]}"}.get(gain, f"{gain:.2f}")


def compare(folder: str, names: tuple[str, ...], methods: list[str]) -> Iterator[list[str]]:
    columns = [(method, loss) for loss in LOSSES for method in methods]
    table = []
    for name in names:
        study = Study(folder, name)
        gains = {column: study.gain(*column) for column in columns}
        table.append([min(max(gain, 0.5), _LONGEST[loss]) for (_, loss), gain in gains.items()])
        losses = [study.log_loss(method, 1, "validation") for method in (methods[0], "shuffled")]
        base, own = (study.step_milliseconds(method) for method in ("shuffled", methods[0]))
        yield [
            name,
            *(shown(gain, loss) for (_, loss), gain in gains.items()),
            f"{math.exp(losses[0] - losses[1]) - 1:+.1%}",
            f"{base:.1f}",
            f"{table[-1][0] * base / own:.2f}",
        ]
    # Where a model overfits, a validation loss says little of steps, so those have no mean.
    means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*table, strict=True)]
    yield ["Geometric mean", *means[: len(methods)], *[""] * (len(methods) + 3)]


def main() -> None:
    groups = {"held-out": HELD_OUT, "special": SPECIAL, "tuning": TUNING}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--groups", nargs="+", choices=groups, default=["held-out", "special"])
    parser.add_argument("--methods", nargs="+", default=["adaptive", "infobatch"])
    args = parser.parse_args()
    torch.set_num_threads(1)
    header = ["Task", *(f"{method}, {loss}" for loss in LOSSES for method in args.methods)]
    header += ["Validation loss at equal steps", "Step, ms", "Gain by the clock"]
    for group in args.groups:
        print_table(header, compare(args.folder, groups[group], args.methods), group)


if __name__ == "__main__":
    main()
