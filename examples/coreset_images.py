"""Train an image classifier under Lightning on a coreset, on random rows and on all rows.

    python examples/coreset_images.py --config configs/coreset.yaml

The images are the handwritten digits that scikit-learn ships (Alpaydin and Kaynak). For your own,
pass --file with a .npz file that holds 8-bit `images` and their `label`.
"""

from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, RandomSampler, Subset, TensorDataset

from torchlvs import coreset, plots
from torchlvs.embed import embed_dataset

_SUSPECTS_SHOWN = 12


def load(file: Path | None) -> tuple[Tensor, Tensor, list[str]]:
    """Shuffled images from 0 to 1 with their channels first, their classes, and the names."""
    if file is None:
        digits = load_digits()
        images, labels = digits.images / 16, digits.target
    else:
        with np.load(file) as stored:
            images, labels = stored["images"] / 255, stored["label"]
    names, codes = np.unique(labels, return_inverse=True)
    pixels = torch.tensor(images).float().reshape(*images.shape[:3], -1).permute(0, 3, 1, 2)
    order = torch.randperm(len(codes))
    return pixels[order], torch.tensor(codes)[order], list(map(str, names))


class Classifier(lightning.LightningModule):
    def __init__(self, channels: int, classes: int, learning_rate: float) -> None:
        super().__init__()
        self.backbone = nn.Sequential(
            *(nn.Conv2d(channels, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU(), nn.AdaptiveMaxPool2d(4)),
            *(nn.Flatten(), nn.Linear(512, 128), nn.ReLU()),
        )
        self.head, self.learning_rate = nn.Linear(128, classes), learning_rate

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.backbone(images))

    def training_step(self, batch: Any) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.AdamW(self.parameters(), self.learning_rate)
        decay = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, self.trainer.max_steps)
        return [optimiser], [{"scheduler": decay, "interval": "step"}]


def main(
    trainer: dict[str, Any],
    keep: float = 0.1,
    steps: int = 300,
    first_steps: int = 50,
    spoil: float = 0.1,
    learning_rate: float = 0.003,
    batch_size: int = 64,
    file: Path | None = None,
    plot: Path = Path("outputs/coreset.png"),
) -> None:
    """Make a short first run, choose a coreset by its features, and compare.

    Args:
        trainer: The arguments of Lightning's Trainer.
        keep: The proportion of the training images to keep.
        steps: Of each run that is compared.
        first_steps: Of the first run. Keep it short, or it learns the wrong labels by heart.
        spoil: The proportion of the training labels to make wrong.
        learning_rate: At the start. It falls to zero.
        batch_size: Images in a step.
        file: Images of your own.
        plot: Where to save the picture.
    """
    torch.manual_seed(0)
    images, labels, names = load(file)
    count = len(labels) * 3 // 4
    shifts = torch.randint(1, len(names), (count,)) * (torch.rand(count) < spoil)
    targets = (labels[:count] + shifts) % len(names)
    dataset = TensorDataset(images[:count], targets)

    def train(rows: Dataset, steps: int) -> Classifier:
        torch.manual_seed(0)
        model = Classifier(images.shape[1], len(names), learning_rate)
        sampler = RandomSampler(rows, num_samples=steps * batch_size)
        run = lightning.Trainer(max_steps=steps, **trainer)
        run.fit(model, DataLoader(rows, batch_size, sampler=sampler))
        return model

    features = embed_dataset(train(dataset, first_steps).backbone, dataset)
    kept = coreset(features, targets, round(keep * count), seed=0, task="classification")
    print(kept)
    listed = shifts[kept.suspects].count_nonzero()
    print(f"Of the {shifts.count_nonzero()} spoilt, {listed} are listed.")

    subsets = {"coreset": kept.indices, "random": torch.randperm(count)[: len(kept)]}
    errors = {}
    for name, rows in {**subsets, "all": torch.arange(count)}.items():
        logits = embed_dataset(train(Subset(dataset, rows), steps), images[count:])
        errors[name] = 100 * (logits.argmax(1) != labels[count:]).float().mean().item()
        print(f"{name:8} {errors[name]:.1f}% wrong on unseen images, from {len(rows):,} rows")

    figure = Figure(figsize=(9, 5), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(3, 1))
    bars, scatter = top.subplots(1, 2, width_ratios=(1, 2))
    bars.bar_label(bars.bar(list(errors), list(errors.values())), fmt="%.1f")
    bars.margins(y=0.1)
    bars.set(title=f"After {steps} steps", ylabel="Error rate on unseen images, %")
    plots.coreset_map(features, kept, [names[code] for code in targets], ax=scatter)
    bottom.suptitle("The worst suspects, with their given labels")
    for place, axes in enumerate(bottom.subplots(1, _SUSPECTS_SHOWN)):
        axes.axis("off")
        for row in kept.suspects[place : place + 1]:
            axes.imshow(images[row].permute(1, 2, 0), cmap="gray_r")
            axes.set_title(names[targets[row]], fontsize="small", parse_math=False)
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=100)
    print(f"Saved {plot}")


if __name__ == "__main__":
    auto_cli(main, as_positional=False)
