"""The time of quadrature, the pool's two passes included: python -m benchmarks.labels_cost."""

from functools import partial

import torch

from benchmarks.peers import lcmd
from benchmarks.speed.timing import take_turns
from torchlvs import select

# Rows, columns, budget, and whether to time LCMD too.
CASES = (
    (25_000, 64, 320, True),
    (100_000, 64, 320, True),
    (400_000, 64, 320, False),
    (1_600_000, 64, 320, False),
    (100_000, 64, 3200, False),
    (20_000, 384, 400, False),
)


def main() -> None:
    print(f"Threads: {torch.get_num_threads()}. The best of three, in seconds.\n")
    print("| Pool | Budget | quadrature | LCMD |\n| --- | --- | --- | --- |")
    for num_rows, num_columns, budget, with_peer in CASES:
        features = torch.randn(num_rows, num_columns, generator=torch.Generator().manual_seed(0))
        runs = [partial(select, features, budget, method="quadrature", seed=0)]
        runs += [partial(lcmd, features, budget, 0)] * with_peer
        times = take_turns(runs, 3)
        ours, peer, *_ = [*(f"{min(taken):.2f}" for taken in times), ""]
        print(f"| {num_rows:,} × {num_columns} | {budget:,} | {ours} | {peer} |", flush=True)


if __name__ == "__main__":
    main()
