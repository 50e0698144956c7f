"""Refuse input that is too large, before it is in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

MAX_COLUMNS = 16_384
MAX_LINE_BYTES = 2**22
MAX_TEXT_BYTES = 2**32
MAX_WORKBOOK_BYTES = 2**29
# A cell is held as a view of its text, as a number, and as a feature.
BYTES_PER_CELL = 40

_USE_NPY = "Use fewer rows, or save the numbers as a .npy file, which is read block by block."


def free_memory() -> int:
    """Return the bytes that this process can still use, also inside a container or a ulimit."""
    free = psutil.virtual_memory().available
    process = psutil.Process()
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = int(Path("/sys/fs/cgroup", name).read_text())
            free = min(free, limit - process.memory_info().rss)
    with suppress(AttributeError):  # only some systems limit the address space
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - process.memory_info().vms)
    return max(int(free), 0)


def check_memory(needed: float, subject: object, remedy: str = _USE_NPY) -> None:
    """Refuse work that needs more memory than is free."""
    free = free_memory()
    if needed > free:
        raise ValueError(
            f"{subject} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} "
            f"GiB is free. {remedy}"
        )


def check_size(size: float, limit: int, path: Path) -> None:
    """Refuse a file that unpacks to more than `limit` bytes, or to more than memory holds."""
    if size > limit:
        raise ValueError(
            f"{path} holds about {size / 2**30:,.1f} GiB of text, past the limit of "
            f"{limit / 2**30:g} GiB for this kind of file. {_USE_NPY}"
        )
    check_memory(3 * size, path)


def check_shape(rows: float, columns: int, path: Path) -> None:
    """Refuse a table with too many columns, or with more cells than memory holds."""
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"{path} has {columns:,} columns, past the limit of {MAX_COLUMNS:,}. "
            "Keep fewer columns, or project them to fewer dimensions."
        )
    check_memory(rows * columns * BYTES_PER_CELL, path)
