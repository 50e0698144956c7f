"""Time and memory from a CSV file to a label sheet, beside reading the file with polars alone.

    python -m benchmarks.command_line

Each measurement has a process of its own, which first imports everything and runs once on a tiny
file, so that start-up is left out. Memory is the growth of the peak resident size.
"""

import argparse
import contextlib
import io
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

from torchlvs.cli import main as torchlvs

COLUMNS = 20
BUDGET = 200


def write_pool(path: Path, rows: int, kind: str) -> None:
    random = np.random.default_rng(0)
    frame = pl.DataFrame(
        random.standard_t(5, (rows, COLUMNS)).round(6), [f"x{at}" for at in range(COLUMNS)]
    )
    if kind == "mixed":
        frame = frame.with_columns(
            x0=pl.format("item-{}", pl.int_range(rows)),
            x1=pl.Series(["north", "south", "east", "west"]).gather(random.integers(0, 4, rows)),
            x2=pl.Series(random.integers(18_000, 20_000, rows)).cast(pl.Date),
            x3=pl.Series(random.integers(0, 5000, rows)),
            x4=pl.when(pl.Series(random.random(rows) > 0.05)).then("x4"),
        )
    frame.write_csv(path)


def read(path: Path) -> None:
    pl.read_csv(path)


def select(path: Path) -> None:
    sheet = path.with_name("sheet.csv")
    sheet.unlink(missing_ok=True)
    with contextlib.redirect_stdout(io.StringIO()):
        status = torchlvs(["select", str(path), f"--budget={BUDGET}", "--seed=0", f"-o{sheet}"])
    if status or pl.read_csv(sheet).height != BUDGET:
        raise RuntimeError("select failed")


def resident_mib(field: str) -> float:
    """Read VmRSS or VmHWM. Linux only: ``ru_maxrss`` would include the parent's peak."""
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) / 1024


def measure(task: str, tiny: Path, path: Path) -> tuple[float, float]:
    work = {"read": read, "select": select}[task]
    work(tiny)
    before, start = resident_mib("VmRSS"), time.perf_counter()
    work(path)
    return time.perf_counter() - start, resident_mib("VmHWM") - before


def in_new_process(task: str, tiny: Path, path: Path) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(measure, task, tiny, path).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--kinds", nargs="+", choices=["numbers", "mixed"], default=["numbers", "mixed"]
    )
    arguments = parser.parse_args()
    print("| Columns | Rows | polars, s | select, s | Ratio | select, MiB |")
    print("| --- | --- | --- | --- | --- | --- |")
    growth = []
    with tempfile.TemporaryDirectory() as folder:
        tiny, path = Path(folder, "tiny.csv"), Path(folder, "pool.csv")
        for kind in arguments.kinds:
            write_pool(tiny, 2 * BUDGET, kind)
            costs = []
            for rows in (arguments.rows // 10, arguments.rows):
                write_pool(path, rows, kind)
                runs = [
                    [in_new_process(task, tiny, path) for task in ("read", "select")]
                    for _ in range(arguments.repeats)
                ]
                (reading, _), (seconds, memory) = np.median(runs, axis=0)
                costs.append(np.array([seconds, memory]))
                print(
                    f"| {kind} | {rows:,} | {reading:.2f} | {seconds:.2f} | "
                    f"{seconds / reading:.1f} | {memory:.0f} |",
                    flush=True,
                )
            growth.append((kind, *(costs[1] / costs[0])))
    for kind, seconds, memory in growth:
        print(f"Ten times the rows, {kind}: {seconds:.1f} times the time, {memory:.1f} the memory")


if __name__ == "__main__":
    main()
