"""Work on several columns at once."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import polars as pl

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def for_each(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Map in threads, which NumPy and polars let run. Results and errors keep their order."""
    executor = ThreadPoolExecutor(pl.thread_pool_size())
    try:
        return list(executor.map(function, items))
    finally:
        executor.shutdown(cancel_futures=True)
