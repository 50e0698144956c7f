"""The share of a call's time that stays on the host: python -m benchmarks.host_share.

The calls run on the tests' simulated accelerator, which computes on the CPU, in one thread. Time
inside its operators counts for the device, and its own bookkeeping counts for neither.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

from benchmarks.tables import print_table
from tests.accelerator.backend import Accelerator, simulated
from torchlvs import LeveragedVolumeSampler, RidgeHead, select


def fit(features: torch.Tensor, ridge: Any) -> None:
    RidgeHead(features.shape[1], ridge=ridge, device=features.device).fit(features, features[:, 0])


def epoch(features: torch.Tensor) -> None:
    list(LeveragedVolumeSampler(features, len(features), draw_size=256, seed=0))


CALLS: list[tuple[str, tuple[int, int], Callable[[torch.Tensor], Any]]] = [
    (
        "`quadrature`, 200 rows",
        (100_000, 64),
        lambda x: select(x, 200, method="quadrature", seed=0),
    ),
    ("A sampler's first epoch, `draw_size=256`", (20_000, 64), epoch),
    ("`RidgeHead.fit`, given ridge", (2000, 384), lambda x: fit(x, 1.0)),
    ('`RidgeHead.fit`, `"auto"`', (2000, 384), lambda x: fit(x, "auto")),
]


def rows(accelerator: Accelerator) -> Iterator[list[str]]:
    for name, shape, call in CALLS:
        features = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        features = features.to(accelerator.device)
        fit(features[:20, :4], "auto")  # imports and first calls
        with accelerator.watch() as seen:
            start = time.thread_time()
            call(features)
            host = time.thread_time() - start - seen.simulating_seconds
        share = host / (host + seen.computing_seconds)
        yield [
            name,
            f"{shape[0]:,} × {shape[1]}",
            f"{share:.0%}",
            f"{len(seen.synchronisations):,}",
        ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    with simulated() as simulation:
        print_table(["Call", "Features", "On the host", "Waits for the device"], rows(simulation))
