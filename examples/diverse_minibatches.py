"""A plain PyTorch loop in which every mini-batch is diverse, beside one with shuffled batches.

    python examples/diverse_minibatches.py
    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/diverse_minibatches.py

Both fit a linear model by SGD to the logarithm of the price in ggplot2's `diamonds` (Wickham).
A few of its rows have extreme sizes, and jolt SGD unless they come often with small weights.
"""

import argparse
import os

import pandas as pd
import torch
import torch.distributed as dist
from plotnine.data import diamonds
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torchlvs import LeveragedVolumeSampler, RidgeHead, WeightedDataset


def load(rows: int | None) -> tuple[Tensor, Tensor]:
    table = pd.get_dummies(diamonds).astype("float32").sample(rows or len(diamonds), random_state=0)
    log_prices = torch.tensor(table.pop("price").to_numpy()).log()
    features = torch.tensor(table.to_numpy())
    return (features - features.mean(0)) / features.std(0), log_prices


def train(loader: DataLoader, features: Tensor, targets: Tensor, epochs: int, rate: float) -> list:
    """The mean squared error on all rows after each epoch."""
    linear = nn.Linear(features.shape[1], 1)
    model = DistributedDataParallel(linear) if dist.is_initialized() else linear
    optimiser, losses = torch.optim.SGD(model.parameters(), rate), []
    for epoch in range(epochs):
        loader.sampler.set_epoch(epoch)
        for batch in loader:
            (x, y), weight = batch if isinstance(loader.dataset, WeightedDataset) else (batch, 1)
            loss = (weight * (model(x)[:, 0] - y) ** 2).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        losses.append((linear(features)[:, 0] - targets).square().mean().item())
    return losses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, help="use only this many")
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--batch-size", type=int, default=64)
    parser.add_argument("--learning-rate", type=float, default=0.05)
    options = parser.parse_args()
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    torch.manual_seed(0)

    features, targets = load(options.rows)
    dataset, size = TensorDataset(features, targets), options.batch_size
    sampler = LeveragedVolumeSampler(features, len(dataset), draw_size=size)
    shuffler = DistributedSampler(dataset, sampler.num_replicas, sampler.rank)
    loaders = [
        DataLoader(WeightedDataset(dataset), size, sampler=sampler),
        DataLoader(dataset, size, sampler=shuffler),
    ]
    curves = [
        train(one, features, targets, options.epochs, options.learning_rate) for one in loaders
    ]

    if sampler.rank == 0:
        exact = RidgeHead(features.shape[1], ridge=0.0).fit(features, targets)
        best = (exact(features)[:, 0] - targets).square().mean()
        print(f"Mean squared error, which is {best:.4f} at best:\n\nepoch   diverse  shuffled")
        for epoch, (diverse, shuffled) in enumerate(zip(*curves, strict=True), 1):
            print(f"{epoch:5}{diverse:10.4f}{shuffled:10.4f}")
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
