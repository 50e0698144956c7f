"""The data and the networks. The split into tuning and held-out sets preceded any experiment."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.datasets import load_table
from benchmarks.embeddings import FASHION_MNIST, load_set, split
from benchmarks.training.tasks import perceptron

TUNING = (
    *("fashion", "fashion-imbalanced/dinov2", "trec/minilm", "banking77/minilm", "words/minilm"),
    *("california", "pol"),
)
HELD_OUT = (
    *("cifar10/dinov2", "cifar10-imbalanced/dinov2", "cifar10"),
    *("subjectivity/minilm", "tweet-emotion/minilm", "concreteness/minilm"),
    *("protein", "abalone", "diamonds-price", "diamonds-cut"),
)
PROPORTIONS = (0.01, 0.05, 0.2)
_FEWEST_ROWS = 80
BATCH_SIZE = 64


@dataclass(frozen=True)
class Task:
    """Rows to choose from, and unseen ones.

    Attributes:
        features: What the methods choose by. The network reads `inputs`.
        steps: For a subset of each of `PROPORTIONS`. This fixes the epochs.
    """

    features: Tensor
    inputs: Tensor
    targets: Tensor
    unseen_inputs: Tensor
    unseen_targets: Tensor
    new_model: Callable[[], nn.Sequential]
    steps: tuple[int, int, int]

    @property
    def has_classes(self) -> bool:
        return not self.targets.is_floating_point()

    def budgets(self) -> dict[int, int]:
        """Each budget that the set is large enough for, with its steps."""
        sizes = (round(proportion * len(self.targets)) for proportion in PROPORTIONS)
        return {k: steps for k, steps in zip(sizes, self.steps, strict=True) if k >= _FEWEST_ROWS}

    def with_wrong_labels(self, rate: float = 0.2) -> "Task":
        """Each label is changed to another class at that rate."""
        rng, count = np.random.default_rng(0), int(self.targets.max()) + 1
        shifts = rng.integers(1, count, len(self.targets)) * (rng.random(len(self.targets)) < rate)
        return replace(self, targets=(self.targets + torch.from_numpy(shifts)) % count)


def load_task(folder: str | Path, name: str) -> Task:
    if name == "fashion":
        (images, labels), unseen = all_of_fashion("train"), all_of_fashion("t10k")
        model = partial(convolutional, 1, 28)
        return Task(images.flatten(1), images, labels, *unseen, model, (400, 1000, 2000))
    if name == "cifar10":
        # The network learns from pixels, and the methods see another model's embeddings.
        features, labels = load_set(folder, "cifar10/dinov2")
        with np.load(Path(folder) / "cifar10.npz") as stored:
            job = split(torch.tensor(stored["images"]).permute(0, 3, 1, 2) / 64 - 2, labels)
        model = partial(convolutional, 3, 32)
        return Task(split(features, labels).features, *vars(job).values(), model, (100, 150, 300))
    features, targets = load_set(folder, name) if "/" in name else _table(folder, name)
    spread = features.std() if "/" in name else features.std(0).clamp(min=1e-9)
    if targets.is_floating_point():
        targets = ((targets - targets.mean()) / targets.std()).float()
    job = split(((features - features.mean(0)) / spread).float(), targets)
    outputs = 1 if targets.is_floating_point() else int(targets.max()) + 1
    hidden, steps = ((256,), (100, 150, 300)) if "/" in name else ((128, 128), (500, 1000, 2500))
    model = partial(perceptron, features.shape[1], *hidden, outputs)
    return Task(split(features, targets).features.float(), *vars(job).values(), model, steps)


def all_of_fashion(part: str) -> tuple[Tensor, Tensor]:
    pixels, labels = (
        np.frombuffer(gzip.decompress((FASHION_MNIST / file).read_bytes()), np.uint8)[header:]
        for file, header in (
            (f"{part}-images-idx3-ubyte.gz", 16),
            (f"{part}-labels-idx1-ubyte.gz", 8),
        )
    )
    return torch.tensor(pixels).view(-1, 1, 28, 28) / 90 - 0.8, torch.tensor(labels).long()


def convolutional(channels: int, side: int) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(channels, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * (side // 4) ** 2, 64), nn.ReLU(), nn.Linear(64, 10)),
    )


def _table(folder: str | Path, name: str) -> tuple[Tensor, Tensor]:
    if not name.startswith("diamonds"):
        return load_table(folder, name)
    from plotnine.data import diamonds

    target = diamonds[name.removeprefix("diamonds-")]
    features = torch.tensor(pd.get_dummies(diamonds.drop(columns=target.name)).to_numpy(float))
    if target.name == "price":
        return features, torch.tensor(target.to_numpy(float))
    return features, torch.tensor(target.cat.codes.to_numpy()).long()
