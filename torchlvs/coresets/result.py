"""The rows that a coreset kept, what it found on the way, and its file."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchlvs.checks import as_row_indices, check_integer, check_penalty
from torchlvs.learners.labels import ClassLabel
from torchlvs.storage import StrPath, cause_of_damage, read_document, write_document

_VERSION = 1
_CLASSES_PRINTED, _SUSPECTS_PRINTED = 20, 10


@dataclass(frozen=True, eq=False, repr=False)
class Coreset:
    """What `coreset` returns. `print` it for a summary.

    Attributes:
        indices: The kept rows: distinct int64 positions on the CPU, ascending.
        suspects: Rows of the whole pool whose label looks wrong, the worst first, likewise.
        classes: For each class, how many of its rows were kept and how many there are. Empty for
            numbers.
        proxy_error: The proxy model's leave-one-out error rate on the given labels. For numbers,
            its root mean squared error in standard deviations.
        baseline_error: The same for a constant guess.
        num_copies: How many rows are near copies of an earlier one.
        pool_size: How many rows there were.
        seed: The same seed and data give the same rows.
    """

    indices: Tensor
    suspects: Tensor
    classes: dict[ClassLabel, tuple[int, int]]
    proxy_error: float
    baseline_error: float
    num_copies: int
    pool_size: int
    seed: int

    def __len__(self) -> int:
        return len(self.indices)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coreset) and self._stored() == other._stored()

    def __repr__(self) -> str:
        return f"Coreset({len(self)} of {self.pool_size} rows, {len(self.suspects)} suspects)"

    def __str__(self) -> str:
        lines = [
            f"Kept {len(self):,} of {self.pool_size:,} rows ({len(self) / self.pool_size:.1%})."
        ]
        by_size = sorted(self.classes, key=lambda name: -self.classes[name][1])
        half = _CLASSES_PRINTED // 2
        hidden = set(by_size[half:-half])
        for name, (kept, rows) in self.classes.items():
            if name not in hidden:
                lines.append(f"  {name}: {kept:,} of {rows:,}")
        if hidden:
            lines.append(f"  and {len(hidden):,} classes of middle size, which .classes lists")
        if self.classes:
            quality = f"error rate is {self.proxy_error:.1%}, against {self.baseline_error:.1%} "
            quality += "for the commonest class"
        else:
            quality = f"R² is {1 - (self.proxy_error / self.baseline_error) ** 2:.2f}"
        lines.append(f"On rows that it has not seen, the proxy model's {quality}.")
        if self.num_copies:
            lines.append(f"Near copies of other rows: {self.num_copies:,}.")
        worst = ", ".join(map(str, self.suspects[:_SUSPECTS_PRINTED].tolist()))
        found = f"Labels that look wrong: {len(self.suspects):,}. The worst are in rows {worst}."
        return "\n".join([*lines, found if worst else "No label looks wrong."])

    def save(self, path: StrPath) -> None:
        """Write a JSON file, replacing any old one atomically."""
        write_document(path, "coreset", _VERSION, self._stored())

    @classmethod
    def load(cls, path: StrPath) -> "Coreset":
        """Read a file that `save` wrote."""
        stored = read_document(path, "coreset", _VERSION)
        try:
            size = check_integer(stored["pool_size"], "pool_size")
            indices, suspects = (
                torch.from_numpy(as_row_indices(stored[name], name, size))
                for name in ("indices", "suspects")
            )
            if len(indices) != len(stored["indices"]):
                raise ValueError("it names a row twice")
            return cls(
                indices,
                suspects,
                {name: (kept, rows) for name, kept, rows in stored["classes"]},
                check_penalty(stored["proxy_error"], "proxy_error"),
                check_penalty(stored["baseline_error"], "baseline_error"),
                check_integer(stored["num_copies"], "num_copies", 0),
                size,
                check_integer(stored["seed"], "seed", None),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged: {cause_of_damage(error)}. Restore it from a copy, or call "
                "coreset again."
            ) from error

    def _stored(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "indices": self.indices.tolist(),
            "suspects": self.suspects.tolist(),
            "classes": [[name, *counts] for name, counts in self.classes.items()],
        }
