"""Check a collection of texts or images."""

from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any


def as_items(items: Iterable[Any], name: str) -> list[Any]:
    """List the items. A table is refused, since it would yield its columns in place of its rows."""
    # The keys of a vocabulary or a counter are the items.
    is_keyed = isinstance(items, Mapping) and not all(isinstance(v, Number) for v in items.values())
    if is_keyed or hasattr(type(items), "columns"):
        raise TypeError(
            f"{name} is a whole {type(items).__name__}. Pass a list or one column, such as "
            f"table['{name[:-1]}'] with single brackets."
        )
    return list(items)
