"""The pool's own cells in a sheet: writing them, and noticing when they no longer agree."""

import numpy as np
import polars as pl

from torchlvs.cli.columns.coding import Column, Kind, level_keys, values_of
from torchlvs.cli.columns.dates import MONTH_START, SERIAL_OF_1970, read_dates, write_date
from torchlvs.cli.columns.inference import guess_kind
from torchlvs.cli.columns.numbers import spell
from torchlvs.cli.columns.reader import ColumnReader
from torchlvs.cli.options import Reading
from torchlvs.cli.pool_file import PoolFile
from torchlvs.cli.sheets.sheet import Sheet, sheet_names, shows_numbers
from torchlvs.cli.tables.table import Matrix, counted, match_columns, quoted

# An embedding tells a labeller nothing, but a few of its numbers show that the row is the same.
_WIDEST_MATRIX_SHOWN = 50
_COLUMNS_OF_A_WIDE_MATRIX = 5
# This leaves room for a sheet's own columns, and for added ones, below the limit on columns.
_MOST_COLUMNS_SHOWN = 16_000


def pool_cells(pool: PoolFile, rows: np.ndarray) -> dict[str, list[str]]:
    """Return the rows' cells by their names in a sheet, with decimal points and ISO dates."""
    reader, rows = _reader_of(pool, rows)
    names = [column.name for column in reader.table.cells.iter_columns() if _is_shown(column)]
    names = names[:_MOST_COLUMNS_SHOWN]
    kinds = {pool.places[column.name]: column.kind for column in pool.coding.embedded}
    cells = (column_cells(reader, name, rows, kinds.get(name)) for name in names)
    return dict(zip(sheet_names(names), cells, strict=True))


def pool_names(pool: PoolFile) -> list[str]:
    """Return the names that the pool's columns have, or once had, in a sheet."""
    now = _reader_of(pool, np.arange(1))[0].table.cells.columns
    return sheet_names(now) + sheet_names([column.name for column in pool.coding.columns])


def column_cells(
    reader: ColumnReader, name: str, rows: np.ndarray, kind: Kind | None = None
) -> list[str]:
    """Return cells as typed, except that numbers get a decimal point and dates the ISO form."""
    column = reader.table.cells[name]
    typed = [(cell or "").strip() for cell in column.gather(rows).cast(pl.String).to_list()]
    if (
        column.dtype != pl.String
        or kind in ("text", "image")
        or (reader.is_plain(name) and reader.numbers(name).notation == ".")
    ):
        return typed
    kind = kind or guess_kind(reader, name)
    if kind == "date" and not reader.dates(name).doubt:
        days = reader.dates(name).numbers[rows].tolist()
        # A time of day has no date to write.
        return [
            write_date(day) if abs(day) > 2 else cell for cell, day in zip(typed, days, strict=True)
        ]
    if kind == "number" and not (reader.numbers(name).unit or reader.numbers(name).doubt):
        numbers = reader.numbers(name).numbers[rows].tolist()
        plain = pl.Series(typed, dtype=pl.String).cast(pl.Float64, strict=False)
        return [
            cell if np.isnan(number) or same == number else repr(number).removesuffix(".0")
            for cell, number, same in zip(typed, numbers, plain, strict=True)
        ]
    return typed


def check_cells(sheet: Sheet, pool: PoolFile, pool_is_verified: bool) -> None:
    """Compare the sheet's copy of each row with the pool's.

    Where a record vouches for the pool, a few edited cells are harmless, and only a line that
    belongs to another row is an error. Otherwise the copy is the one witness of the pool.
    """
    agreement = _agreement(sheet, pool)
    if not agreement or all(agree.all() for agree in agreement.values()):
        return
    differing = np.mean([~agree for agree in agreement.values()], axis=0)
    # A column that differs on every line was reformatted or recomputed, and says nothing of rows.
    telling = [~agree for agree in agreement.values() if agree.mean() > 0.5]
    strayed = np.mean(telling, axis=0) > 0.5 if len(telling) > 1 else differing > 0.75
    at = int(np.argmax(strayed) if strayed.any() else np.argmax(differing > 0))
    name = next(name for name, agree in agreement.items() if not agree[at])
    place, cell = sheet.table.place(at), quoted(sheet.table.cells[at, name] or "")
    finding = f"{place}: {name!r} is {cell}, unlike in row {sheet.rows[at]} of {pool.source.path}"
    if not pool_is_verified:
        raise ValueError(
            f"{finding}. The pool has changed since the rows were selected, or the sheet was "
            "edited. Use the original pool, or restore the cell or delete its column."
        )
    if strayed.any() and len(agreement) > 1:
        raise ValueError(
            f"{finding}, and most of the line differs too. Its row number was changed, or sorted "
            "apart from the other columns. Restore it."
        )
    sheet.table.notices.append(
        f"{finding} ({counted(int(np.sum(differing > 0)), 'line')} like this). "
        "The pool's values are used."
    )


def _is_shown(column: pl.Series) -> bool:
    return not (column.dtype.is_nested() or column.dtype == pl.Null)


def _reader_of(pool: PoolFile, rows: np.ndarray) -> tuple[ColumnReader, np.ndarray]:
    """Return the pool's cells, and the rows' positions in them."""
    if pool.reader is not None:
        return pool.reader, rows
    assert isinstance(pool.source, Matrix)
    wide = pool.source.values.shape[1] > _WIDEST_MATRIX_SHOWN
    table = pool.source.to_table(rows, _COLUMNS_OF_A_WIDE_MATRIX if wide else None)
    return ColumnReader(table, Reading()), np.arange(len(rows))


def _agreement(sheet: Sheet, pool: PoolFile) -> dict[str, np.ndarray]:
    """For each of the sheet's columns that can be compared, say which lines agree with the pool."""
    reader, rows = _reader_of(pool, sheet.rows)
    names = reader.table.cells.columns
    columns = pool.coding.columns if pool.reader else [Column(name, "number", "") for name in names]
    in_pool = {**match_columns([column.name for column in columns], names), **pool.places}
    renamed = sheet_names([column.name for column in columns])
    others = [name for name in sheet.table.cells.columns if name not in sheet.own.values()]
    in_sheet = match_columns(renamed, others)
    agreement = {}
    for column, shown_as in zip(columns, renamed, strict=True):
        name = in_pool.get(column.name)
        if column.kind == "excluded" or name is None or shown_as not in in_sheet:
            continue
        texts = sheet.reader.texts(in_sheet[shown_as])
        if not texts.count() or not _is_shown(reader.table.cells[name]):
            continue
        if column.kind == "number":
            numbers = values_of(column, reader, name)[rows]
            agree = shows_numbers(texts, numbers) | np.isnan(numbers)
        elif column.kind == "date":
            agree = _shows_dates(texts, values_of(column, reader, name)[rows])
        else:
            agree = _shows_texts(texts, reader.texts(name).gather(rows))
        agreement[in_sheet[shown_as]] = agree
    return agreement


def _shows_dates(texts: pl.Series, days: np.ndarray) -> np.ndarray:
    serial = [numbers - SERIAL_OF_1970 for numbers in spell(texts).values.values()]
    readings = [reading.to_numpy() for reading in (*read_dates(texts).values(), *serial)]
    # A spreadsheet may drop the time of day, or the century.
    gaps = np.abs(np.array(readings) - days)
    return ((gaps < 1) | (abs(gaps - 36_524.5) < 2)).any(axis=0) | ~(abs(days) > 2)


def _shows_texts(texts: pl.Series, originals: pl.Series) -> np.ndarray:
    expected = level_keys(originals, keep_case=False)
    # Spreadsheets turn codes into numbers or dates, translate TRUE, and garble accents.
    robust = expected.str.contains(r"^[a-z][ -~]{0,200}$") & ~expected.str.contains(
        rf"^(true|false)$|^({MONTH_START})[a-z]*[ -]?[0-9]"
    )
    return ((level_keys(texts, keep_case=False) == expected) | ~robust).to_numpy()
