"""Peak memory, and a memory map under an enforced cap. Linux only: it reads /proc."""

import multiprocessing
import re
import resource
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.speed.timing import gaussian, race
from benchmarks.tables import print_table
from torchlvs import Pool, select

HEAP_CAP = 400 * 10**6
MAP_ROWS, MAP_COLUMNS, MAP_BUDGET = 2_000_000, 256, 1280


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Freed memory of earlier work would hide what this work needs."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(function, *arguments).result()


def status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_beyond_input(device: torch.device, budget: int) -> tuple[int, int]:
    features = gaussian(200_000, 384, device)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        select(features, budget)
        return torch.cuda.max_memory_allocated(device) - features.nbytes, features.nbytes
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status_bytes("VmRSS")
    select(features, budget)
    return status_bytes("VmHWM") - before, features.nbytes


def peak_memory(device: torch.device, rounds: int) -> None:
    rows = []
    for budget in (1920, 256):
        extra, size = in_new_process(peak_beyond_input, device, budget)
        rows.append([f"{budget:,}", f"{extra / 1e6:.0f} MB", f"{extra / size:.2f}"])
    print_table(["budget", "beyond the input", "share of it"], rows, "Peak memory at 200,000 × 384")


def select_rows(features: np.ndarray, device: torch.device) -> list[int]:
    return select(
        Pool(features, device=device, progress=False), MAP_BUDGET, seed=0
    ).indices.tolist()


def under_a_cap(path: Path, device: torch.device, rounds: int) -> tuple[list[int], list[float]]:
    mapped = np.load(path, mmap_mode="r")
    torch.zeros(1, device=device)  # a GPU's runtime maps memory of its own when it starts
    before = status_bytes("VmData")
    resource.setrlimit(resource.RLIMIT_DATA, (before + HEAP_CAP, before + HEAP_CAP))
    try:
        np.empty(HEAP_CAP + 10**7, dtype=np.uint8)
    except MemoryError:
        pass
    else:
        raise RuntimeError("This kernel does not enforce RLIMIT_DATA.")
    parts = (mapped[: MAP_ROWS // 10], mapped)
    seconds = race(device, rounds, *(partial(select_rows, part, device) for part in parts))
    return select_rows(mapped, device), seconds


def out_of_core(device: torch.device, rounds: int) -> None:
    features = gaussian(MAP_ROWS, MAP_COLUMNS, torch.device("cpu")).numpy()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "pool.npy"
        np.save(path, features)
        rows, (tenth, whole) = in_new_process(under_a_cap, path, device, min(rounds, 3))
    same = "yes" if rows == select_rows(features, device) else "NO"
    print_table(
        ["200,000 rows, s", "2,000,000 rows, s", "ratio", "same rows as in memory"],
        [[f"{tenth:.2f}", f"{whole:.2f}", f"{whole / tenth:.1f}", same]],
        f"A 2 GB memory map, with the heap capped at {HEAP_CAP // 10**6} MB more",
    )
