"""Results as Markdown tables, ready for docs/figures."""

from collections.abc import Iterable, Sequence


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]], title: str = "") -> None:
    """Print each row as it arrives, so that a generator shows a long run's progress."""
    if title:
        print(f"## {title}\n")
    _print_row(header)
    _print_row(["---"] * len(header))
    for row in rows:
        _print_row(row)
    print()


def _print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
