"""A small Lightning script that records what it trains on. Spawned ranks import it too."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchlvs import LeveragedVolumeCallback, LeveragedVolumeSampler, RidgeHead, WeightedDataset

INPUTS = torch.randn(61, 3, generator=torch.Generator().manual_seed(0)) ** 3
TARGETS = INPUTS.tanh().sum(1)
DATASET = TensorDataset(INPUTS, TARGETS, torch.arange(61))


class Model(lightning.LightningModule):
    def __init__(self, learning_rate=0.02):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.backbone = nn.Sequential(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.Tanh())
        self.head = RidgeHead(5, ridge=0.5)
        self.learning_rate = learning_rate
        self.seen = []

    def training_step(self, batch):
        (inputs, targets, rows), weights = batch
        self.seen.append((self.current_epoch, rows.tolist(), weights.tolist()))
        return (weights * (self.head(self.backbone(inputs))[:, 0] - targets) ** 2).mean()

    def validation_step(self, batch):
        self.log("loss", self.head(self.backbone(batch[0])).square().mean(), sync_dist=True)

    def val_dataloader(self):
        return DataLoader(DATASET, batch_size=61)

    def configure_optimizers(self):
        return torch.optim.SGD(self.backbone.parameters(), self.learning_rate, momentum=0.5)


class SaveSeen(lightning.Callback):
    def on_train_end(self, trainer, module):
        torch.save(module.seen, f"rank{trainer.global_rank}.pt")


def new_trainer(*callbacks, **options):
    quiet = {
        "accelerator": "cpu",
        "max_epochs": 2,
        "logger": False,
        "enable_checkpointing": any(hasattr(each, "best_model_path") for each in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(callbacks=list(callbacks), **{**quiet, **options})


def new_parts(num_samples=24, seed=0, draw_size=None, loader=(), make=DataLoader, **options):
    """The callback and the loader."""
    sampler = LeveragedVolumeSampler(DATASET, num_samples, draw_size=draw_size, seed=seed)
    options = {"embed": "backbone", "head": "head", **options}
    return (
        LeveragedVolumeCallback(sampler, DATASET, **options),
        make(WeightedDataset(DATASET), sampler=sampler, **{"batch_size": 6, **dict(loader)}),
    )


def fit(*callbacks, model=None, trainer=(), ckpt_path=None, **options):
    model = model or Model()
    callback, loader = new_parts(**options)
    new_trainer(callback, *callbacks, **dict(trainer)).fit(model, loader, ckpt_path=ckpt_path)
    return model


def raw_inputs(module, batch):
    return batch[0]


def pairs(seen, epoch):
    """An epoch's rows and weights, in order."""
    batches = [zip(rows, weights, strict=True) for when, rows, weights in seen if when == epoch]
    return [pair for batch in batches for pair in batch]


def drawn_from(features, epoch, num_samples=24, seed=0, **options):
    """What one process draws from these features without Lightning."""
    sampler = LeveragedVolumeSampler(features, num_samples, seed=seed, **options)
    sampler.set_epoch(epoch)
    return [(int(index), index.weight) for index in sampler]
