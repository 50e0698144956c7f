"""What the steps since the last draw have observed. It stays on their device until it is read."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchlvs.data.adaptive.watching import SKETCH_WIDTH
from torchlvs.devices import HOST

PADDING = -(2**62)
# Small tensors cost more than their contents, so the entries of this many steps are joined.
_STEPS_PER_BLOCK = 64

# "rows" and "losses", and "sketches" once the backward pass has given them.
Entry = dict[str, Tensor]


class Journal:
    """Entries in the order of their steps."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._loose = 0

    def add(self, rows: Tensor, losses: Tensor) -> Entry:
        """Keep a step's tensors, which nothing else may hold."""
        if self._loose == _STEPS_PER_BLOCK:
            self.entries[-self._loose :] = [_joined(self.entries[-self._loose :])]
            self._loose = 0
        self.entries.append({"rows": rows, "losses": losses})
        self._loose += 1
        return self.entries[-1]

    def snapshot(self) -> list[Entry]:
        """The entries as they are now. No tensor is copied, because none is ever written to."""
        return [dict(entry) for entry in self.entries]

    def load(self, entries: Sequence[Mapping[str, Tensor]]) -> None:
        """Replace the entries."""
        self.entries, self._loose = list(map(_on_host, entries)), 0

    def read(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        """Empty the journal, and give its rows, losses and int8 sketches, oldest first."""
        # A stored state may share the list, which therefore stays whole.
        entries, self.entries, self._loose = self.entries, [], 0
        for entry in map(_on_host, entries):
            real = entry["rows"].numpy() != PADDING
            sketches = _directions(entry["sketches"]).numpy()[real] if "sketches" in entry else None
            yield entry["rows"].numpy()[real], entry["losses"].numpy()[real], sketches

    def progress(self, served: np.ndarray) -> int | None:
        """How many of a draw's served rows were trained on, if the journal holds just those."""
        if not self.entries:
            return None
        seen = np.concatenate([entry["rows"].to(HOST).numpy() for entry in self.entries])
        seen = seen[seen != PADDING]
        return len(seen) if np.array_equal(np.sort(seen), np.sort(served[: len(seen)])) else None

    def last_size(self) -> int:
        """The rows of the latest step, on all ranks together."""
        return len(self.entries[-1]["rows"])


def _on_host(entry: Mapping[str, Tensor]) -> Entry:
    return {name: values.to(HOST) for name, values in entry.items()}


def _joined(entries: list[Entry]) -> Entry:
    block = {name: _cat([entry[name] for entry in entries]) for name in ("rows", "losses")}
    if some := [entry["sketches"] for entry in entries if "sketches" in entry]:
        parts = [
            entry["sketches"]
            if "sketches" in entry
            else some[0].new_zeros(len(entry["rows"]), SKETCH_WIDTH)
            for entry in entries
        ]
        block["sketches"] = _directions(_cat(parts))
    return block


def _cat(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.to(parts[-1].device) for part in parts])


def _directions(sketches: Tensor) -> Tensor:
    """Each row scaled to fill int8, or zeros if it is not finite.

    That removes the row's weight, the batch size and any loss scale, none of which is known here.
    """
    if sketches.dtype == torch.int8:
        return sketches
    scaled = sketches / sketches.abs().amax(1, keepdim=True)
    return scaled.nan_to_num_(0.0, 0.0, 0.0).mul_(127).round_().to(torch.int8)
