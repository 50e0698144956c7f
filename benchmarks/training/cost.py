"""The adaptive sampler's own time and memory, against the number of rows.

python -m benchmarks.training.cost
"""

import argparse
import statistics
import time
import tracemalloc
from typing import Any

import torch
from torch import nn

from benchmarks.tables import print_table
from benchmarks.training.runs import BATCH_SIZE, as_fetched
from torchlvs import LeveragedVolumeSampler, WeightedDataset

TURNS = 5


class NoData(torch.utils.data.Dataset):
    def __init__(self, rows: int) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return self.rows

    def __getitems__(self, rows: list[int]) -> None:
        return None


class Loop:
    """Steps of a last layer alone, 128 wide with 10 classes, with or without the sampler."""

    def __init__(self, rows: int, adaptive: bool) -> None:
        self.layer, data = nn.Linear(128, 10), NoData(rows)
        self.inputs = torch.randn(100, BATCH_SIZE, 128).relu()
        self.targets = torch.randint(10, (100, BATCH_SIZE))
        self.sampler = None
        if adaptive:
            self.sampler = LeveragedVolumeSampler(data, rows, adaptive=True, draw_size=BATCH_SIZE)
            self.sampler.watch(self.layer)
            data = WeightedDataset(data, rows=True)
        order = {"sampler": self.sampler} if adaptive else {"shuffle": True}
        self.loader = torch.utils.data.DataLoader(
            data, BATCH_SIZE, drop_last=True, collate_fn=as_fetched, **order
        )

    def epoch(self) -> float:
        """The processor's milliseconds for each batch."""
        start = time.process_time()
        for step, batch in enumerate(self.loader):
            outputs, targets = self.layer(self.inputs[step % 100]), self.targets[step % 100]
            losses = nn.functional.cross_entropy(outputs, targets, reduction="none")
            if self.sampler is not None:
                self.sampler.observe(batch[2], losses)
                losses = batch[1] * losses
            losses.mean().backward()
        return 1e3 * (time.process_time() - start) / len(self.loader)


def in_numpy(value: Any) -> Any:
    """A copy of a state in memory that tracemalloc sees. The draw itself works in NumPy."""
    if isinstance(value, dict):
        return {key: in_numpy(part) for key, part in value.items()}
    if isinstance(value, list):
        return [in_numpy(part) for part in value]
    return torch.from_numpy(value.numpy().copy()) if isinstance(value, torch.Tensor) else value


def measure(rows: int) -> list[str]:
    loop, plain = Loop(rows, adaptive=True), Loop(rows, adaptive=False)
    loop.epoch()
    turns = [(loop.epoch(), plain.epoch()) for _ in range(TURNS)]
    adaptive, shuffled = map(statistics.median, zip(*turns, strict=True))
    tracemalloc.start()
    loop.sampler.load_state_dict(in_numpy(loop.sampler.state_dict()))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.reset_peak()
    next(iter(loop.sampler))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = (f"{shuffled:.2f}", f"{adaptive - shuffled:.2f}")
    return [f"{rows:,}", *times, f"{held / rows:.0f}", f"{peak / rows:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    torch.set_num_threads(1)
    torch.manual_seed(0)
    header = ["Rows", "The layer's step, ms", "Added, ms", "Bytes a row", "While drawing"]
    print_table(header, map(measure, parser.parse_args().rows))


if __name__ == "__main__":
    main()
