"""Everything that the command line shows: progress, notices, results and errors."""

import json
import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click


class Console:
    """Holds back a command's output until it has succeeded, so that an error stands alone."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._lines: list[str] = []
        self._bar: Any = None
        self.shows_progress = sys.stderr.isatty()

    def say(self, line: str = "") -> None:
        """Add a line to the result."""
        self._lines.append(line)

    def table(self, rows: Sequence[Sequence[str]], align: str) -> None:
        """Add rows in columns, each aligned by its `<` or `>` in `align`."""
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            cells = (
                f"{cell:{side}{width}}"
                for cell, side, width in zip(row, align, widths, strict=True)
            )
            self.say("  " + "  ".join(cells).rstrip())

    @contextmanager
    def working(self, title: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Show a bar on a terminal, and yield a function that advances it."""
        if not self.shows_progress:
            yield lambda steps: None
            return
        from rich import console, markup, progress

        parts = ("{task.description}", progress.BarColumn(), progress.TimeElapsedColumn())
        with progress.Progress(*parts, console=console.Console(stderr=True), transient=True) as bar:
            task = bar.add_task(markup.escape(title), total=total)
            self._bar = bar
            try:
                yield lambda steps: bar.advance(task, steps)
            finally:
                self._bar = None

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave the terminal to a bar of the library's."""
        if self._bar:
            self._bar.stop()
        yield
        if self._bar:
            self._bar.start()

    def finish(self, result: dict[str, Any], notices: Sequence[str]) -> None:
        """Print the notices, and the result as text or JSON."""
        notices = list(dict.fromkeys(notices))
        if self._as_json:
            click.echo(json.dumps(_finite({**result, "notices": notices}), indent=2))
            return
        _echo("\n".join(map(_printable, self._lines)), error=False)
        for notice in notices:
            _echo(f"note: {_printable(notice)}", error=True)


def show_error(message: str) -> None:
    """Print an error on one line."""
    _echo(f"error: {_printable(' '.join(message.split()))}", error=True)


def _printable(line: str) -> str:
    """Keep a cell's line breaks and escape codes from acting on the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line)


def _echo(text: str, error: bool) -> None:
    encoding = getattr(sys.stderr if error else sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=error)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so an estimate that cannot be made becomes null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
