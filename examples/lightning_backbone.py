"""Train a backbone under a ridge head, on rows that are drawn from its own embeddings.

    python examples/lightning_backbone.py fit --config configs/backbone.yaml
    python examples/lightning_backbone.py fit --config configs/backbone_ddp.yaml

It predicts the logarithm of the price in ggplot2's `diamonds` (Wickham), as plotnine ships it.
"""

import lightning
import pandas as pd
import torch
from lightning.pytorch.cli import LightningCLI
from plotnine.data import diamonds
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split
from torchmetrics import R2Score

from torchlvs import LeveragedVolumeSampler, RidgeHead, WeightedDataset, WeightedR2Score

COLUMNS = 26


class Diamonds(lightning.LightningDataModule):
    def __init__(
        self, num_samples: int, batch_size: int, uniform_mix: float = 0.0, rows: int | None = None
    ) -> None:
        super().__init__()
        self.save_hyperparameters()

    def setup(self, stage: str) -> None:
        options = self.hparams
        table = pd.get_dummies(diamonds).astype("float32").sample(frac=1, random_state=0)
        log_prices = torch.tensor(table.pop("price").to_numpy()).log()
        features = torch.tensor(((table - table.mean()) / table.std()).to_numpy("float32"))
        self.train_set, self.validation_set = random_split(
            TensorDataset(features[: options.rows], log_prices[: options.rows]),
            [0.9, 0.1],
            torch.Generator().manual_seed(0),
        )
        # The configuration files name train_set and sampler to the callback.
        self.sampler = LeveragedVolumeSampler(
            self.train_set, options.num_samples, uniform_mix=options.uniform_mix
        )

    def train_dataloader(self) -> DataLoader:
        weighted = WeightedDataset(self.train_set)
        return DataLoader(weighted, batch_size=self.hparams.batch_size, sampler=self.sampler)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation_set, batch_size=1024)


class Regressor(lightning.LightningModule):
    def __init__(self, width: int = 32, ridge: float = 10.0, learning_rate: float = 1e-3) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.backbone = nn.Sequential(
            nn.Linear(COLUMNS, 2 * width), nn.GELU(), nn.Linear(2 * width, width), nn.Tanh()
        )
        self.head = RidgeHead(width, ridge=ridge)  # fitted by the callback, not by the optimiser
        self.train_r2, self.val_r2 = WeightedR2Score(), R2Score()

    def forward(self, features: Tensor) -> Tensor:
        return self.head(self.backbone(features))[:, 0]

    def training_step(self, batch: tuple[list[Tensor], Tensor]) -> Tensor:
        (features, targets), weights = batch
        predictions = self(features)
        self.train_r2.update(predictions.detach(), targets, weights)
        self.log("train_r2", self.train_r2, on_step=False, on_epoch=True, prog_bar=True)
        return (weights * (predictions - targets) ** 2).mean()

    def validation_step(self, batch: list[Tensor]) -> None:
        features, targets = batch
        self.val_r2.update(self(features), targets)
        self.log("val_r2", self.val_r2, prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.backbone.parameters(), self.hparams.learning_rate)


if __name__ == "__main__":
    trainer = LightningCLI(Regressor, Diamonds).trainer
    if trainer.is_global_zero:
        for name, value in trainer.callback_metrics.items():
            print(f"{name:28}{value:10.4f}")
