"""Embeddings on disk, one for each item, so that no item is embedded twice."""

import hashlib
import json
import os
import sqlite3
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchlvs.checks import check_flag
from torchlvs.storage import StrPath

# Raise it whenever the same item and settings would give another embedding.
_VERSION = 2
_KEYS_PER_QUERY = 500

# Given positions of items, yields some of them at a time with their embeddings.
Embed = Callable[[list[int]], Iterable[tuple[list[int], Tensor]]]


def key_of(content: bytes) -> bytes:
    """Name an item by its content."""
    return hashlib.sha256(content).digest()[:16]


def cache_file(cache: bool | StrPath | None, settings: list[Any]) -> Path | None:
    """The file for one encoder and its settings."""
    if cache is None or cache is False:
        return None
    if cache is True:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchlvs")
        cache = os.environ.get("TORCHLVS_CACHE") or usual
    return Path(cache, f"embeddings-v{_VERSION}-{key_of(json.dumps(settings).encode()).hex()}.db")


def embed_once(
    keys: Sequence[bytes], embed: Embed, file: Path | None, progress: bool | None
) -> Tensor:
    """Return a row for each key, embedding only what `file` lacks, and storing it batch by batch.

    Rows that `embed` leaves out are NaN.
    """
    first: dict[bytes, int] = {}
    originals = np.array([first.setdefault(key, row) for row, key in enumerate(keys)])
    table = np.empty((len(keys), 0), np.float32)
    done = np.zeros(len(keys), bool)

    def put(rows: list[int], vectors: np.ndarray) -> None:
        nonlocal table
        if not table.size:
            table = np.full((len(keys), vectors.shape[1]), np.nan, np.float32)
        table[rows], done[rows] = vectors, True

    with closing(_Store(file)) as store:
        for found, vectors in store.read(list(first)):
            put([first[key] for key in found], vectors)
        if absent := [row for row in first.values() if not done[row]]:
            hidden = None if progress is None else not check_flag(progress, "progress")
            counts = {"total": len(first), "initial": len(first) - len(absent)}
            with tqdm(desc="Embedding", disable=hidden, leave=False, **counts) as bar:
                for rows, batch in embed(absent):
                    vectors = batch.cpu().numpy()
                    store.write([keys[row] for row in rows], vectors)
                    put(rows, vectors)
                    bar.update(len(rows))
    repeats = np.flatnonzero(originals != np.arange(len(keys)))
    table[repeats] = table[originals[repeats]]
    return torch.from_numpy(table)


class _Store:
    """An SQLite file, which survives interruptions and other processes. A fault only costs time."""

    def __init__(self, file: Path | None) -> None:
        self._file = file
        self._database: Any = None
        if file is not None:
            with self._or_go_without():
                file.parent.mkdir(parents=True, exist_ok=True)
                self._database = sqlite3.connect(file, timeout=60)
                self._database.execute(
                    "CREATE TABLE IF NOT EXISTS embeddings (key BLOB PRIMARY KEY, vector BLOB)"
                )

    def read(self, keys: list[bytes]) -> Iterator[tuple[tuple[bytes, ...], np.ndarray]]:
        with self._or_go_without():
            for start in range(0, len(keys) if self._database else 0, _KEYS_PER_QUERY):
                asked = keys[start : start + _KEYS_PER_QUERY]
                query = f"SELECT * FROM embeddings WHERE key IN ({','.join('?' * len(asked))})"
                if pairs := self._database.execute(query, asked).fetchall():
                    found, vectors = zip(*pairs, strict=True)
                    yield found, np.frombuffer(b"".join(vectors), "<f4").reshape(len(found), -1)

    def write(self, keys: list[bytes], vectors: np.ndarray) -> None:
        if self._database:
            pairs = zip(keys, map(np.ndarray.tobytes, vectors.astype("<f4")), strict=True)
            with self._or_go_without(), self._database:
                self._database.executemany("INSERT OR IGNORE INTO embeddings VALUES (?, ?)", pairs)

    def close(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    @contextmanager
    def _or_go_without(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            self.close()
            warnings.warn(
                f"The cache {self._file} cannot be used ({error}), so embeddings are not kept. "
                "Delete it, or set TORCHLVS_CACHE to a folder that can be written.",
                stacklevel=2,
            )
