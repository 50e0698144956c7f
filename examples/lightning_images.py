"""Train an image classifier under Lightning with the adaptive sampler, and again with shuffling.

    python examples/lightning_images.py --config configs/images.yaml

The images are the handwritten digits that scikit-learn ships (Alpaydin and Kaynak), each also
moved by a pixel in every direction.
"""

from pathlib import Path
from typing import Any

import lightning
import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torchlvs import LeveragedVolumeCallback, LeveragedVolumeSampler, WeightedDataset


def load(images: int | None) -> dict[str, TensorDataset]:
    digits = load_digits()
    pixels = torch.tensor(digits.images[:images, None] / 8 - 1).float()
    labels, moves = torch.tensor(digits.target[:images]), (-1, 0, 1)
    moved = torch.stack([pixels.roll((y, x), (2, 3)) for y in moves for x in moves], 1)
    is_held_out = torch.arange(len(labels)) % 5 == 0
    return {
        name: TensorDataset(moved[rows].flatten(0, 1), labels[rows].repeat_interleave(9))
        for name, rows in (("training", ~is_held_out), ("validation", is_held_out))
    }


class Classifier(lightning.LightningModule):
    def __init__(self, learning_rate: float, sampler: LeveragedVolumeSampler | None) -> None:
        super().__init__()
        self.backbone = nn.Sequential(
            *(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 16, 3, stride=2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(64, 32), nn.ReLU()),
        )
        self.head = nn.Linear(32, 10)
        self.learning_rate, self.sampler = learning_rate, sampler

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.backbone(images))

    def training_step(self, batch: Any) -> Tensor:
        if self.sampler is None:
            return cross_entropy(self(batch[0]), batch[1])
        (images, labels), weights, rows = batch
        losses = cross_entropy(self(images), labels, reduction="none")
        self.sampler.observe(rows, losses)
        return (weights * losses).mean()

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.AdamW(self.parameters(), self.learning_rate)
        steps = int(self.trainer.estimated_stepping_batches)
        decay = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, steps)
        return [optimiser], [{"scheduler": decay, "interval": "step"}]


class Curves(lightning.Callback):
    """The loss on all rows after each epoch."""

    def __init__(self, sets: dict[str, TensorDataset]) -> None:
        self.sets, self.steps, self.losses = sets, [], {name: [] for name in sets}

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: lightning.Trainer, model: Classifier) -> None:
        self.steps.append(trainer.global_step)
        for name, rows in self.sets.items():
            images, labels = (part.to(model.device) for part in rows.tensors)
            self.losses[name].append(cross_entropy(model(images), labels).item())


def main(
    trainer: dict[str, Any],
    learning_rate: float = 0.01,
    batch_size: int = 64,
    images: int | None = None,
    plot: Path = Path("outputs/images.png"),
) -> None:
    """Train twice and plot both curves.

    Args:
        trainer: The arguments of Lightning's Trainer.
        learning_rate: At the start. It falls to zero.
        batch_size: On each rank.
        images: Use only this many.
        plot: Where to save the curves.
    """
    sets = load(images)
    rows, figure = sets["training"], Figure(figsize=(7.5, 3.2), layout="constrained")
    panels = dict(zip(sets, figure.subplots(1, 2), strict=True))
    for method in ("shuffled", "adaptive"):
        torch.manual_seed(0)
        curves, sampler = Curves(sets), None
        callbacks, loader = [curves], DataLoader(rows, batch_size, shuffle=True)
        if method == "adaptive":
            sampler = LeveragedVolumeSampler(
                rows, len(rows), adaptive=True, draw_size=batch_size, seed=0
            )
            loader = DataLoader(WeightedDataset(rows, rows=True), batch_size, sampler=sampler)
            callbacks.append(LeveragedVolumeCallback(sampler, watch="head"))
        run = lightning.Trainer(callbacks=callbacks, **trainer)
        run.fit(Classifier(learning_rate, sampler), loader)
        for name, axes in panels.items():
            axes.semilogy(curves.steps, curves.losses[name], "o-", label=method)
            axes.set(xlabel="steps", title=f"{name} loss")
        run.print(method, *(f"{losses[-1]:.4f}" for losses in curves.losses.values()))
    if run.is_global_zero:
        panels["training"].legend()
        plot.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(plot, dpi=110)
        print(f"Those are the training and validation losses. Saved {plot}")


if __name__ == "__main__":
    auto_cli(main, as_positional=False)
