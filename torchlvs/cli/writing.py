"""Write tables as CSV or xlsx, so that a spreadsheet runs nothing in them."""

import csv
import gzip
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from torchlvs.cli.columns.numbers import PLAIN_NUMBER

MAX_WORKSHEET_ROWS = 2**20 - 1
_MAX_WORKSHEET_COLUMNS = 2**14
_MAX_CELL_LENGTH = 32_767
_NUMBER = re.compile(PLAIN_NUMBER)
_FORMULA_START = tuple("=+-@＝＋－＠")
_OTHER_FORMATS = {".xls", ".ods", ".parquet", ".json", ".npy", ".npz", ".pt", ".safetensors"}


def check_format(path: Path, rows: int) -> None:
    """Refuse a name that promises a format which cannot be written, or cannot hold the rows."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise ValueError(
            f"Cannot write {path} in that format. End its name in .csv, .tsv or .xlsx."
        )
    if path.suffix.lower() == ".xlsx" and rows > MAX_WORKSHEET_ROWS:
        raise ValueError(
            f"{path} would have {rows:,} rows, and a worksheet holds {MAX_WORKSHEET_ROWS:,}. "
            "End its name in .csv."
        )


def write_table(
    scratch: Path, name: str, header: Sequence[str], rows: Iterable[Sequence[str]]
) -> None:
    """Write rows of text to ``scratch``, in the format that the file's final ``name`` promises."""
    name = name.lower()
    if name.endswith(".xlsx"):
        _write_workbook(scratch, header, rows)
        return
    opener: Any = gzip.open if name.endswith(".gz") else open
    file: IO[str]
    with opener(scratch, "wt", encoding="utf-8", newline="") as file:
        separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
        writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)


def without_guard(cell: str) -> str:
    """Remove the apostrophe that kept a cell from being taken for a formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_START) else cell


def _as_text(cell: str) -> str:
    cell = cell.replace("\0", "").replace("\r\n", "\n").replace("\r", "\n").strip()
    return f"'{cell}" if cell.startswith(_FORMULA_START) and not _NUMBER.match(cell) else cell


def _write_workbook(scratch: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell, WriteOnlyCell

    if len(header) > _MAX_WORKSHEET_COLUMNS:
        raise ValueError(f"A worksheet cannot hold {len(header):,} columns. Write a .csv file.")
    workbook = Workbook(write_only=True)
    worksheet = workbook.create_sheet("torchlvs")
    worksheet.freeze_panes = "A2"

    def text(value: str) -> Cell:
        cell = WriteOnlyCell(worksheet, ILLEGAL_CHARACTERS_RE.sub("", value)[:_MAX_CELL_LENGTH])
        cell.data_type = "s"
        if value.startswith(_FORMULA_START):
            cell.quotePrefix = True  # it stays text even when someone edits it
        return cell

    def typed(value: str) -> Cell | float | None:
        # As numbers, codes would lose their leading zeros, or their digits past the fifteenth.
        is_code = re.fullmatch(r"0[0-9]+|\+[0-9]+|-?[0-9]{16,}|.*[eE][+-]?[0-9]{3,}", value)
        if _NUMBER.match(value) and not is_code:
            return float(value)
        return text(value) if value else None

    try:
        worksheet.append([text(name) for name in header])
        for row in rows:
            worksheet.append([typed(value.strip()) for value in row])
    finally:
        worksheet.close()
    # Through memory, because an archive that fails on disk prints a traceback when it is freed.
    archive = io.BytesIO()
    workbook.save(archive)
    scratch.write_bytes(archive.getvalue())
