"""The cost of one diverse mini-batch, against the size of the pool.

python -m benchmarks.minibatch_speed
"""

import argparse
import statistics
from functools import partial

import torch

from benchmarks.speed.timing import take_turns
from torchlvs import LeveragedVolumeSampler, Pool

POOL_SIZES = (10_000, 1_000_000)


def serve_epoch(sampler: LeveragedVolumeSampler) -> None:
    """A whole new epoch: the draws, their weights and the index objects."""
    for _ in sampler:
        pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=64)
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[16, 64, 256])
    parser.add_argument("--batches", type=int, default=500, help="in an epoch")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()

    torch.manual_seed(0)
    decay = torch.arange(1, args.columns + 1) ** -0.5
    pools = [Pool(torch.randn(n, args.columns).mul_(decay).to(args.device)) for n in POOL_SIZES]
    print(f"d = {args.columns}, {torch.get_num_threads()} threads, median ms per batch\n")
    print("| Batch size |", *(f"n = {n:,} |" for n in POOL_SIZES), "Ratio |")
    print("| --- | --- | --- | --- |")
    for size in args.batch_sizes:
        samplers = [
            LeveragedVolumeSampler(pool, size * args.batches, draw_size=size, seed=0)
            for pool in pools
        ]
        # No pause, because a training loop has none between its epochs.
        times = take_turns([partial(serve_epoch, one) for one in samplers], args.repeats, pause=0)
        small, large = (1e3 * statistics.median(record) / args.batches for record in times)
        print(f"| {size} | {small:.2f} | {large:.2f} | {large / small:.2f} |")


if __name__ == "__main__":
    main()
