"""The steps and the time to a test accuracy, on all of Fashion-MNIST.

python -m benchmarks.training.accuracy
"""

from functools import partial

import numpy as np
import torch

from benchmarks.coresets.tasks import all_of_fashion, convolutional
from benchmarks.learners.runs import stored
from benchmarks.tables import print_table
from benchmarks.training.runs import BATCH_SIZE, train
from benchmarks.training.tasks import Task

EPOCHS = {"adaptive": (2, 4), "shuffled": (2, 4, 8)}
RATES, SEEDS = (0.003, 0.01), 2


def result(task: Task, method: str, epochs: int) -> tuple[float, float]:
    """The mean error rate and seconds, at the rate that is best on the first seed."""

    def run(rate: float, seed: int) -> list[float]:
        once = partial(train, task, method, epochs, rate, seed)
        return stored(f"{method}-{epochs}-{rate}-{seed}", once, folder="accuracy")

    best = min(RATES, key=lambda rate: run(rate, 0)[3])
    *_, seconds, error = np.mean([run(best, seed) for seed in range(SEEDS)], 0)
    return error, seconds


def main() -> None:
    torch.set_num_threads(1)
    model = partial(convolutional, 1, 28)
    task = Task(all_of_fashion("train"), all_of_fashion("t10k"), model, epochs=1)
    per_epoch, rows = len(task.training[0]) // BATCH_SIZE, []
    errors, times = np.transpose([result(task, "shuffled", n) for n in EPOCHS["shuffled"]])
    for epochs in EPOCHS["adaptive"]:
        error, seconds = result(task, "adaptive", epochs)
        needed, theirs = (
            np.exp(np.interp(-error, -errors, np.log(values)))
            for values in (EPOCHS["shuffled"], times)
        )
        rows.append([f"{1 - error:.1%}", f"{epochs * per_epoch:,}", f"{needed * per_epoch:,.0f}"])
        rows[-1] += [f"{seconds:.1f}", f"{theirs:.1f}"]
    header = ["Test accuracy", "Steps: adaptive", "shuffled", "Seconds: adaptive", "shuffled"]
    print_table(header, rows, "All of Fashion-MNIST")
    print("Shuffled:", {n: f"{1 - e:.1%}" for n, e in zip(EPOCHS["shuffled"], errors, strict=True)})


if __name__ == "__main__":
    main()
