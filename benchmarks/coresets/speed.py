"""The time and the memory of keeping 5% of a large pool."""

import subprocess
import sys
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.speed.timing import race
from benchmarks.tables import print_table
from torchlvs import coreset
from torchlvs.devices import HOST

_COLUMNS, _CLASSES = 384, 10


def pool(count: int) -> tuple[Tensor, Tensor]:
    """Overlapping clusters, made in place so that the peak memory so far is their own."""
    generator = torch.Generator().manual_seed(0)
    centres = 0.15 * torch.randn(_CLASSES, _COLUMNS, generator=generator)
    features = torch.randn(count, _COLUMNS, generator=generator)
    features.view(-1, _CLASSES, _COLUMNS).add_(centres)
    return features, torch.arange(count) % _CLASSES


def _megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(field))


def main() -> None:
    rows = []
    for count in (50_000, 500_000):
        features, labels = pool(count)
        matrix = torch.randn(_COLUMNS, _COLUMNS)
        own, products = race(
            HOST,
            3,
            lambda x=features, y=labels: coreset(x, y, len(y) // 20, seed=0),
            lambda x=features, m=matrix: (x.T @ x, x @ m),
        )
        alone = [sys.executable, "-m", __name__, str(count)]
        extra = subprocess.run(alone, capture_output=True, text=True, check=True).stdout.strip()
        rows.append([f"{count:,}", f"{own:.1f}", f"{own / products:.1f}", extra])
    print_table(["Rows", "Seconds", "Over the two products", "MB beyond the input"], rows, "Speed")


if __name__ == "__main__":
    data = pool(int(sys.argv[1]))
    before = _megabytes("VmRSS")
    coreset(*data, len(data[1]) // 20, seed=0)
    print(round(_megabytes("VmHWM") - before))
