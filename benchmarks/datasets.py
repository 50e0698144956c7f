"""The public regression data behind the benchmarks.

docs/figures/labels.md credits the sources and names the files that the data folder holds.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

Dataset = tuple[Tensor, Tensor]

TARGET_FIRST = ("abalone", "ccpp", "cpusmall", "mg", "space_ga")
TARGET_LAST = ("concrete", "elevators", "parkinsons", "pol", "protein", "skillcraft")
TABLES = tuple(sorted((*TARGET_FIRST, *TARGET_LAST, "california")))
# Every third table in alphabetical order. No constant of any method may be tuned on these.
HELD_OUT = TABLES[::3]

OUTPUTS = Path(__file__).resolve().parent.parent / "outputs"


def load_tables(folder: str | Path) -> dict[str, Dataset]:
    """Return the twelve tables as float64 ``(features, targets)``, unscaled."""
    return {name: load_table(folder, name) for name in TABLES}


def load_table(folder: str | Path, name: str) -> Dataset:
    """Return one of ``TABLES``. California loses its incomplete rows and is one-hot coded."""
    if name == "california":
        frame = pd.read_csv(Path(folder) / "california.csv").dropna()
        targets = frame.pop("median_house_value")
        features = pd.get_dummies(frame)
    else:
        file = f"{name}.csv" if name in TARGET_FIRST else f"{name}.csv.gz"
        features = pd.read_csv(Path(folder) / file, header=None)
        targets = features.pop(features.columns[0 if name in TARGET_FIRST else -1])
    return (
        torch.tensor(np.ascontiguousarray(features.to_numpy(np.float64))),
        torch.tensor(targets.to_numpy(np.float64)),
    )
