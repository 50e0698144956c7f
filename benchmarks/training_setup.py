"""The data, models and ways of drawing batches that the training benchmarks compare."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler, Sampler, WeightedRandomSampler

from benchmarks.datasets import load_table
from torchlvs import LeveragedVolumeSampler, Pool, WeightedDataset

TABLES = ("california", "cpusmall", "elevators", "pol", "protein")
BATCH_SIZE = 64
SUBSET_SIZE = 16 * BATCH_SIZE
EVERY_N_EPOCHS = 5
WIDTH = 32

Batches = Iterator[tuple[Tensor, Tensor | float]]


@dataclass(frozen=True)
class Task:
    """A table, standardised and split 80 to 20."""

    features: Tensor
    targets: Tensor
    validation_features: Tensor
    validation_targets: Tensor


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", help="holds the tables")
    parser.add_argument("--tables", nargs="+", default=TABLES)
    return parser


def load_task(folder: str, name: str) -> Task:
    features, targets = load_table(folder, name)
    order = torch.randperm(len(targets), generator=torch.Generator().manual_seed(0))
    table = torch.cat([features, targets[:, None]], 1)[order]
    cut = len(table) * 4 // 5
    spread = table[:cut].std(0)
    table = ((table - table[:cut].mean(0)) / spread.where(spread > 0, 1)).float()
    parts = (table[:cut, :-1], table[:cut, -1], table[cut:, :-1], table[cut:, -1])
    return Task(*(part.contiguous() for part in parts))


def new_model(kind: str, task: Task) -> nn.Sequential:
    width = task.features.shape[1]
    if kind == "linear":
        return nn.Sequential(nn.Linear(width, 1))
    hidden = [nn.Linear(width, WIDTH), nn.GELU(), nn.Linear(WIDTH, WIDTH), nn.GELU()]
    return nn.Sequential(*hidden, nn.Linear(WIDTH, 1))


class RowNumbers:
    """The cheapest dataset, so that loading hides none of a sampler's cost."""

    def __init__(self, task: Task) -> None:
        self.length = len(task.targets)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, row: int) -> int:
        return row

    def __getitems__(self, rows: list[int]) -> Tensor:
        return torch.tensor(rows)


def epochs(dataset: object, sampler: Sampler) -> Iterator[DataLoader]:
    options = {"sampler": sampler, "drop_last": True, "collate_fn": lambda batch: batch}
    return itertools.repeat(DataLoader(dataset, BATCH_SIZE, **options))


def unweighted(task: Task, sampler: Sampler) -> Batches:
    return ((rows, 1.0) for epoch in epochs(RowNumbers(task), sampler) for rows in epoch)


def shuffled(task: Task, model: nn.Sequential) -> Batches:
    yield from unweighted(task, RandomSampler(RowNumbers(task)))


def uniform_subset(task: Task, model: nn.Sequential) -> Batches:
    yield from unweighted(task, RandomSampler(RowNumbers(task), num_samples=SUBSET_SIZE))


def independent_leverage(task: Task, model: nn.Sequential) -> Batches:
    leverage = Pool(task.features).leverage()
    weights = leverage.mean() / leverage
    for rows, _ in unweighted(task, WeightedRandomSampler(leverage, SUBSET_SIZE)):
        yield rows, weights[rows]


def on_inputs(**options: float) -> Callable[[Task, nn.Sequential], Batches]:
    def batches(task: Task, model: nn.Sequential) -> Batches:
        sampler = LeveragedVolumeSampler(task.features, SUBSET_SIZE, **options)
        for epoch in epochs(WeightedDataset(RowNumbers(task)), sampler):
            yield from epoch

    return batches


def on_embeddings(task: Task, model: nn.Sequential) -> Batches:
    """What the callback does, without Lightning's own cost per step."""
    dataset = RowNumbers(task)
    sampler = LeveragedVolumeSampler(dataset, SUBSET_SIZE, draw_size=BATCH_SIZE, uniform_mix=0.5)
    for number, epoch in enumerate(epochs(WeightedDataset(dataset), sampler)):
        if number % EVERY_N_EPOCHS == 0:
            with torch.no_grad():
                sampler.set_features(model[:-1](task.features))
        yield from epoch


METHODS = {
    "shuffled": shuffled,
    "uniform subset": uniform_subset,
    "`WeightedRandomSampler`": independent_leverage,
    "one draw an epoch": on_inputs(),
    "diverse batches": on_inputs(draw_size=BATCH_SIZE),
    "diverse, mix 0.5": on_inputs(draw_size=BATCH_SIZE, uniform_mix=0.5),
    "diverse, embeddings": on_embeddings,
}


def methods_for(kind: str) -> list[str]:
    """A linear model's embeddings are its inputs."""
    return [name for name in METHODS if kind != "linear" or METHODS[name] is not on_embeddings]


def step(model: nn.Module, optimiser: torch.optim.Optimizer, task: Task, batches: Batches) -> None:
    rows, weights = next(batches)
    loss = (weights * (model(task.features[rows])[:, 0] - task.targets[rows]) ** 2).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def print_table(columns: list[str], cells: dict[str, list[str]]) -> None:
    print("| |", " | ".join(columns), "|")
    print("| --- " * (len(columns) + 1) + "|")
    for name, row in cells.items():
        print(f"| {name} |", " | ".join(row), "|")
    print(flush=True)
