"""Excess loss at five labels per dimension, on unscaled tables, against the rule d/(k − d).

python -m benchmarks.accuracy DATA_FOLDER
"""

import argparse
from statistics import geometric_mean

import torch
from torch import Tensor

from benchmarks.datasets import load_tables
from torchlvs import Pool, RidgeHead, select

METHODS = ("leveraged", "rescaled", "leverage_iid", "uniform")


def relative_excess(
    pool: Pool, features: Tensor, targets: Tensor, method: str, draws: int
) -> Tensor:
    head = RidgeHead(features.shape[1], ridge=0.0, dtype=torch.float64)
    best = (head.fit(features, targets)(features)[:, 0] - targets).square().sum()
    losses = torch.empty(draws, dtype=torch.float64)
    for seed in range(draws):
        chosen = select(pool, 5 * pool.rank, method=method, seed=seed)
        head.fit(features[chosen.indices], targets[chosen.indices], chosen.weights)
        losses[seed] = (head(features)[:, 0] - targets).square().sum()
    return (losses / best - 1) * (5 - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--draws", type=int, default=300)
    options = parser.parse_args()
    print("| table | n × d | " + " | ".join(f"`{name}`" for name in METHODS) + " |")
    print("| --- " * (2 + len(METHODS)) + "|")
    means: dict[str, list[float]] = {method: [] for method in METHODS}
    for name, (features, targets) in load_tables(options.data).items():
        pool, cells = Pool(features), []
        for method in METHODS:
            excess = relative_excess(pool, features, targets, method, options.draws)
            means[method].append(float(excess.mean()))
            cells.append(f"{excess.mean():,.2f} ± {excess.std() / options.draws**0.5:,.2f}")
        print(f"| {name} | {len(pool):,} × {pool.rank} | " + " | ".join(cells) + " |", flush=True)
    overall = (f"**{geometric_mean(means[method]):.2f}**" for method in METHODS)
    print("| **geometric mean** | | " + " | ".join(overall) + " |")


if __name__ == "__main__":
    main()
