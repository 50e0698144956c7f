"""Non-linear active regression: predict diamond prices from 1,500 labels with Nyström features."""

import pandas as pd
import torch
from plotnine.data import diamonds

from torchlvs import RidgeHead, select
from torchlvs.lowrank import NystromFeatures

BUDGET, LANDMARKS = 1500, 150


def error(features: torch.Tensor, prices: torch.Tensor, method: str, seed: int) -> float:
    """The root mean squared error on all rows, of a fit to the chosen ones."""
    chosen = select(features, BUDGET, method=method, seed=seed)
    head = RidgeHead(features.shape[1])
    head.fit(features[chosen.indices], prices[chosen.indices], chosen.weights)
    return float((head(features)[:, 0] - prices).square().mean().sqrt())


def main(runs: int = 10) -> None:
    table = diamonds.drop(columns="price")
    table = table.apply(lambda c: c.cat.codes if isinstance(c.dtype, pd.CategoricalDtype) else c)
    rows = torch.tensor(((table - table.mean()) / table.std()).to_numpy(), dtype=torch.float32)
    prices = torch.tensor(diamonds["price"].to_numpy(), dtype=torch.float32)

    curved = NystromFeatures(rows.shape[1], LANDMARKS).fit(rows, seed=0)(rows)

    print(
        f"Error in dollars on {len(rows):,} diamonds from {BUDGET:,} labels, mean of {runs} draws"
    )
    for name, features in {"linear": rows, "Nyström": curved}.items():
        for method in ("uniform", "leveraged"):
            mean = sum(error(features, prices, method, seed) for seed in range(runs)) / runs
            print(f"{name:>8} features, {method:>9} rows: {mean:,.0f}")


if __name__ == "__main__":
    main()
