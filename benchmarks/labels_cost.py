"""The time of quadrature, the pool's two passes included: python -m benchmarks.labels_cost."""

from collections.abc import Iterator
from functools import partial

import torch

from benchmarks.peers import lcmd
from benchmarks.speed.timing import take_turns
from benchmarks.tables import print_table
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


def rows() -> Iterator[list[str]]:
    for num_rows, num_columns, budget, with_peer in CASES:
        features = torch.randn(num_rows, num_columns, generator=torch.Generator().manual_seed(0))
        runs = [partial(select, features, budget, method="quadrature", seed=0)]
        runs += [partial(lcmd, features, budget, 0)] * with_peer
        times = take_turns(runs, 3)
        ours, peer, *_ = [*(f"{min(taken):.2f}" for taken in times), ""]
        yield [f"{num_rows:,} × {num_columns}", f"{budget:,}", ours, peer]


def main() -> None:
    title = f"Seconds on {torch.get_num_threads()} threads, the best of three"
    print_table(["Pool", "Budget", "quadrature", "LCMD"], rows(), title)


if __name__ == "__main__":
    main()
