"""Excel workbooks."""

import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from datetime import datetime, timedelta
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import polars as pl

from torchlvs.cli.options import Reading
from torchlvs.cli.tables.layout import SAMPLE_ROWS, Line, assemble, find_layout, is_value
from torchlvs.cli.tables.limits import MAX_WORKBOOK_BYTES, check_shape, check_size
from torchlvs.cli.tables.table import Table, find_column, listed, name_key


class _Number(str):
    """The text of a cell that the workbook stores as a number."""


def read_workbook(path: Path, reading: Reading, expected: Collection[str]) -> Table:
    """Read every cell of one worksheet as text."""
    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()), MAX_WORKBOOK_BYTES, path)
        has_formulas = any(
            re.search(rb"<(\w+:)?f[ >]", archive.read(name))
            for name in archive.namelist()
            if name.startswith("xl/worksheets/")
        )
    with ExitStack() as stack:
        # Given a name, openpyxl would judge the file by its extension.
        values, formulas = (
            openpyxl.load_workbook(stack.enter_context(path.open("rb")), True, data_only=data_only)
            for data_only in (True, False)
        )
        filled = [tab.title for tab in values.worksheets if next(_lines(tab, None), None)]
        title = _choose_worksheet(values, filled, path, reading.part, expected)
        lines, width = [], 0
        for line in _lines(values[title], formulas[title] if has_formulas else None):
            lines.append(line)
            if len(line.cells) > width or len(lines) % 1024 == 0:
                width = max(width, len(line.cells))
                check_shape(3 * len(lines), width, path)
    lines = [Line(number, [*cells, *[""] * (width - len(cells))]) for number, cells in lines]
    sample = lines[:SAMPLE_ROWS]
    layout = find_layout(sample, path, reading.header_line, expected)
    rows = lines[layout.first :]
    cells = pl.DataFrame(
        {
            str(at): pl.Series([str(row.cells[at]) for row in rows], dtype=pl.String)
            for at in range(width)
        }
    )
    table = assemble(path, cells, np.array([row.number for row in rows]), sample, layout)
    # Without their type, numbers such as 1.234 could be taken for thousands.
    table.pointed = {
        name
        for at, name in enumerate(cells.columns)
        if any(isinstance(row.cells[at], _Number) and "." in row.cells[at] for row in rows)
    }
    if len(filled) > 1:
        table.partial = True
        table.notices.append(f"{path}: of {len(filled)} worksheets, {title!r} was read.")
    return table


def _choose_worksheet(
    workbook: Any, filled: list[str], path: Path, part: str | None, expected: Collection[str]
) -> str:
    if not filled:
        raise ValueError(f"{path} is empty. Give a table with one row for each item.")
    if part is not None:
        if title := find_column(part, filled):
            return title
        raise ValueError(f"{path} has no worksheet {part!r}. Give --part one of {listed(filled)}.")
    keys = {name_key(name) for name in expected}
    starts = {title: list(islice(_lines(workbook[title]), 50)) for title in filled}
    headed = [
        title
        for title, lines in starts.items()
        if keys and any(keys <= set(map(name_key, line.cells)) for line in lines)
    ]
    # A worksheet with hardly any numbers or dates is a cover or a legend.
    tables = [
        title
        for title, lines in starts.items()
        if sum(any(map(is_value, line.cells)) for line in lines) >= 5
    ]
    likely = headed or tables or filled
    if len(likely) > 1:
        raise ValueError(
            f"{path} has several worksheets that could be the table: {listed(likely)}. "
            "Keep one, or for a pool choose one with --part."
        )
    return likely[0]


def _lines(values: Any, formulas: Any = None) -> Iterator[Line]:
    # Some programs store a wrong size, to which openpyxl would cut or pad every row.
    values.reset_dimensions()
    typed: Any = repeat(())
    if formulas is not None:
        formulas.reset_dimensions()
        typed = formulas.iter_rows(values_only=True)
    for number, (row, sources) in enumerate(zip(values.iter_rows(), typed, strict=False), 1):
        cells = [_text(cell.value) for cell in row]
        for at, source in enumerate(sources):
            # A formula that was never calculated must not pass for an empty cell.
            if source is not None and row[at].value is None and row[at].data_type == "n":
                cells[at] = str(source)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Line(number, cells)


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, timedelta):
        value = value / timedelta(days=1)
    if isinstance(value, float):
        return _Number(repr(value).removesuffix(".0"))
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()
