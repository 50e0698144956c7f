"""Steps and seconds to a given validation loss, with the time of selection counted.

python -m benchmarks.training_time FOLDER --model linear
python -m benchmarks.training_time FOLDER --model network
"""

import itertools
import math
import statistics
import time
from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks import training_setup as setup
from benchmarks.training_setup import Task
from torchlvs import RidgeHead

LEARNING_RATES = {"linear": (0.3, 0.1, 0.03, 0.01), "network": (3e-3,)}
STEPS_BETWEEN_CHECKS = {"linear": 10, "network": 25}
MOST_STEPS = 2000
REFERENCE_STEPS = 500
NEVER = (math.inf, math.inf)


@torch.no_grad()
def validation_loss(model: torch.nn.Module, task: Task) -> float:
    errors: Tensor = model(task.validation_features)[:, 0] - task.validation_targets
    return float(errors.square().mean())


def run(kind: str, task: Task, method: str, rate: float, seed: int) -> Iterator[tuple]:
    """Steps, seconds and validation loss at each check. Only the checks are off the clock."""
    torch.manual_seed(seed)
    model = setup.new_model(kind, task)
    optimiser = (torch.optim.SGD if kind == "linear" else torch.optim.Adam)(
        model.parameters(), rate
    )
    batches, seconds = setup.METHODS[method](task, model), 0.0  # a generator: no work is done yet
    stride = STEPS_BETWEEN_CHECKS[kind]
    for steps in itertools.count(stride, stride):
        start = time.perf_counter()
        for _ in range(stride):
            setup.step(model, optimiser, task, batches)
        seconds += time.perf_counter() - start
        yield steps, seconds, validation_loss(model, task)


def target_for(kind: str, task: Task) -> float:
    if kind == "linear":
        exact = RidgeHead(task.features.shape[1], ridge=0.0).fit(task.features, task.targets)
        return 1.02 * validation_loss(exact, task)
    reference = run(kind, task, "shuffled", LEARNING_RATES[kind][0], seed=100)
    checks = itertools.islice(reference, REFERENCE_STEPS // STEPS_BETWEEN_CHECKS[kind])
    return min(loss for _, _, loss in checks)


def until(target: float, checks: Iterator[tuple], most_steps: float) -> tuple[float, float]:
    for steps, seconds, loss in checks:
        if loss <= target:
            return steps, seconds
        if steps >= most_steps or not loss < 1e6:
            break
    return NEVER


def best_median(kind: str, task: Task, method: str, target: float, seeds: int) -> tuple:
    """Median steps and seconds, at the learning rate that takes this method the fewest steps."""
    best = NEVER
    for rate in LEARNING_RATES[kind]:
        results = []
        # A run that outlasts the best median so far cannot be part of a better one.
        most_steps = min(MOST_STEPS, best[0])
        while len(results) < seeds and results.count(NEVER) <= seeds // 2:
            results.append(until(target, run(kind, task, method, rate, len(results)), most_steps))
        if len(results) == seeds:
            best = min(best, tuple(map(statistics.median_high, zip(*results, strict=True))))
    return best


def main() -> None:
    parser = setup.parser_for(__doc__)
    parser.add_argument("--model", choices=LEARNING_RATES, required=True)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    cells: dict[str, list[str]] = {name: [] for name in setup.methods_for(args.model)}
    for table in args.tables:
        task = setup.load_task(args.folder, table)
        target = target_for(args.model, task)
        for method, row in cells.items():
            steps, seconds = best_median(args.model, task, method, target, args.seeds)
            row.append("never" if steps == math.inf else f"{steps} / {1e3 * seconds:.0f}")
    print(f"{args.model}: median steps / milliseconds, {torch.get_num_threads()} threads\n")
    setup.print_table(args.tables, cells)


if __name__ == "__main__":
    main()
