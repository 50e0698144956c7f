"""Training a network on a subset, and what random rows achieve."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.coresets.tasks import BATCH_SIZE, Task
from benchmarks.learners.runs import stored as stored_in
from benchmarks.training.tasks import row_losses

stored = partial(stored_in, folder="coresets")

_WARM_UP = 0.05
# Learning rates, and weight decays over the whole run, of which random rows get the best.
_RATES, _DECAYS = (0.0003, 0.001, 0.003, 0.01, 0.03), (0.0, 3.0)
MULTIPLES = (1, 2, 4, 8)
_MOST_STEPS = 10_000

Settings = tuple[float, float]


def train(
    task: Task,
    rows: Tensor,
    steps: int,
    settings: Settings,
    seed: int,
    note: Callable[[Tensor, Tensor], None] | None = None,
) -> list[float]:
    """The error on the unseen rows, and the mean of the classes' errors.

    AdamW warms up and then decays linearly. The error of numbers is the mean squared one.
    """
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)  # decayed weights would otherwise slow a step tenfold
    (rate, decay), model = settings, task.new_model()
    options = {"weight_decay": 2 * decay / (rate * steps), "fused": True}
    optimiser = torch.optim.AdamW(model.parameters(), rate, **options)
    epochs = -(-steps * BATCH_SIZE // len(rows))
    order = torch.cat([rows[torch.randperm(len(rows))] for _ in range(epochs)])
    for step, batch in enumerate(order.split(BATCH_SIZE)[:steps]):
        ramp = min((step + 1) / _WARM_UP, (steps - step) / (1 - _WARM_UP)) / steps
        optimiser.param_groups[0]["lr"] = rate * ramp
        optimiser.zero_grad()
        outputs = model(task.inputs[batch])
        row_losses(outputs, task.targets[batch]).mean().backward()
        optimiser.step()
        if note:
            note(batch, outputs.detach())
    with torch.no_grad():
        outputs = torch.cat([model(part) for part in task.unseen_inputs.split(500)])
    targets = task.unseen_targets
    if not task.has_classes:
        return [float(row_losses(outputs, targets).mean())] * 2
    wrong = (outputs.argmax(1) != targets).double()
    return [float(wrong.mean()), float((targets.bincount(wrong) / targets.bincount()).nanmean())]


def stratified(task: Task, count: int, seed: int) -> Tensor:
    """Evenly spaced along the rows, shuffled and then sorted by class or number."""
    rng, size = np.random.default_rng(seed), len(task.targets)
    order = torch.from_numpy(rng.permutation(size))
    order = order[task.targets[order].argsort(stable=True)]
    return order[((np.arange(count) + rng.random()) * size / count).astype(int)]


def best_settings(name: str, task: Task, budget: int, steps: int) -> Settings:
    """Those that suit random rows best, on a draw of their own. Every method gets the same."""

    def search() -> Settings:
        rows, is_slow = stratified(task, budget, 99), task.inputs.ndim > 2
        grid = itertools.product(_RATES[1:-1] if is_slow else _RATES, _DECAYS)
        return min(grid, key=lambda settings: train(task, rows, steps, settings, 99)[0])

    return stored(f"settings/{name}-{budget}", search)


def random_curve(name: str, task: Task, budget: int, seeds: int) -> dict[float, np.ndarray]:
    """By multiple of the budget, each seed's errors after the same number of epochs."""
    steps, curve = task.budgets()[budget], {}
    settings = best_settings(name, task, budget, steps)

    def run(multiple: float, seed: int) -> list[float]:
        rows = stratified(task, round(multiple * budget), seed)
        return train(task, rows, round(multiple * steps), settings, seed)

    for multiple in MULTIPLES:
        if multiple * budget <= len(task.targets) and multiple * steps <= _MOST_STEPS:
            key = f"random/{name}-{budget}-{multiple}"
            curve[multiple] = np.array(
                [stored(f"{key}-{seed}", partial(run, multiple, seed)) for seed in range(seeds)]
            )
    return curve


def rows_needed(error: float, curve: dict[float, np.ndarray]) -> float:
    """The multiple of the budget at which random rows reach that error.

    It is capped at the largest that was run. Below one, the curve's first slope is carried on.
    """
    errors = np.minimum.accumulate([runs[:, 0].mean() for runs in curve.values()])
    logs = np.log(list(curve))
    if error > errors[0]:
        slope = (errors[0] - errors[1]) / logs[1]
        return max(0.25, float(np.exp((errors[0] - error) / max(slope, 1e-9))))
    return float(np.exp(np.interp(-error, -errors, logs)))
