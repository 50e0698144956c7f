"""Predict the prices of 53,940 diamonds from a few hundred labels, chosen in several ways.

The data is ggplot2's `diamonds` (Wickham), as plotnine ships it.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from plotnine.data import diamonds

from torchlvs import Pool, RidgeHead, select

METHODS = ("leveraged", "leverage_iid", "uniform")


def load() -> tuple[torch.Tensor, torch.Tensor]:
    table = pd.get_dummies(diamonds.drop(columns="price")).astype("float64")
    standardised = (table - table.mean()) / table.std()
    return torch.tensor(standardised.to_numpy()), torch.tensor(diamonds["price"].to_numpy(float))


def plot(budgets: list[int], excess: dict[str, torch.Tensor], draws: int, path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for method, losses in excess.items():
        (line,) = axes.loglog(budgets, losses.mean(1), "o-", label=method)
        low, high = losses.quantile(losses.new_tensor([0.1, 0.9]), dim=1)
        axes.fill_between(budgets, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set_xticks(budgets, map(str, budgets))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="labels spent, of 53,940", ylabel="excess loss over the fit on all labels")
    axes.set_title(f"Diamond prices: mean of {draws} draws, and their middle 80%", fontsize=11)
    axes.grid(alpha=0.3)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", type=int, nargs="+", default=[60, 120, 240, 480, 960])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--plot", type=Path, default=Path("outputs/diamonds.png"))
    options = parser.parse_args()

    features, prices = load()
    pool = Pool(features)  # reads the features once for all the draws
    head = RidgeHead(features.shape[1], ridge=0.0, dtype=torch.float64)

    def loss() -> float:
        return float((head(features)[:, 0] - prices).square().mean())

    head.fit(features, prices)
    best = loss()
    print(f"{pool}\nExcess loss over the fit on all labels, mean of {options.draws} draws:\n")
    print("labels" + "".join(f"{method:>14}" for method in METHODS))
    excess = {method: torch.empty(len(options.budgets), options.draws) for method in METHODS}
    for step, budget in enumerate(options.budgets):
        for method in METHODS:
            for seed in range(options.draws):
                chosen = select(pool, budget, method=method, seed=seed)
                head.fit(features[chosen.indices], prices[chosen.indices], chosen.weights)
                excess[method][step, seed] = loss() / best - 1
        print(f"{budget:6}" + "".join(f"{excess[method][step].mean():14.3f}" for method in METHODS))
    plot(options.budgets, excess, options.draws, options.plot)
    print(f"\nSaved {options.plot}")


if __name__ == "__main__":
    main()
