"""What every command is given."""

from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlvs.cli.console import Console
from torchlvs.cli.options import Overrides, Reading

if TYPE_CHECKING:
    import torch

    from torchlvs.cli.pool_file import PoolFile
    from torchlvs.pool import Pool

_LONGEST_RUN_LISTED = 25


@dataclass
class Context:
    """The pool's path, the options that all commands share, and the place for their output."""

    pool: Path
    reading: Reading
    overrides: Overrides
    device: str
    console: Console
    notices: list[str] = field(default_factory=list)

    def torch_device(self) -> "torch.device":
        """Return the device, or say why it cannot be used."""
        from torchlvs.pool import Pool

        # A pool of one row meets every fault that a device can have.
        return Pool(np.ones((1, 1)), device=self.device).device

    def factorise(self, file: "PoolFile") -> "Pool":
        """Make the passes over a pool's features."""
        with self.console.working("Loading torch"):
            from torchlvs.pool import Pool
        device = self.torch_device()
        try:
            return Pool(file.features, device=device, progress=self.console.shows_progress)
        except ValueError as error:
            raise ValueError(f"{file.source.path}: {error}") from error

    def describe(self, file: "PoolFile", pool: "Pool") -> dict[str, Any]:
        """Say what was done with each column, and return the same for JSON."""
        self.notices[:0] = file.source.notices
        self.console.say(
            f"{file.source.path}: {len(file):,} rows, {pool.num_features:,} features, "
            f"rank {pool.rank:,} with the intercept"
        )
        lines = []
        for note, run in groupby(file.coding.columns, lambda column: column.note):
            names = [column.name for column in run]
            if len(names) > _LONGEST_RUN_LISTED:
                names = [f"{names[0]} to {names[-1]} ({len(names):,} columns)"]
            lines += [(name, note) for name in names]
        self.console.table(lines, "<<")
        self.console.say()
        return {
            "pool": str(file.source.path),
            "pool_rows": len(file),
            "features": pool.num_features,
            "rank": pool.rank,
            "columns": [
                {"name": column.name, "kind": column.kind, "note": column.note}
                for column in file.coding.columns
            ],
        }
