"""A small table of houses, and the means to save it in many ways."""

import csv
import io
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import openpyxl

from torchlvs.cli.options import Overrides, Reading
from torchlvs.cli.pool_file import open_pool

_random = np.random.default_rng(0)
SIZE = 240
AREA = _random.uniform(20, 300, SIZE).round(2)
TAX = _random.integers(300, 2_000_000, SIZE)
SLOPE = np.where(np.arange(SIZE) % 11 == 3, np.nan, _random.normal(0, 2, SIZE).round(3))
CITY = _random.choice(["Zürich", "Köln", "Bern"], SIZE, p=[0.5, 0.3, 0.2])
DAYS = _random.integers(19_000, 20_000, SIZE)
PRICE = (
    3 * AREA + 0.001 * TAX - 40 * (CITY == "Köln") + 0.5 * DAYS + _random.normal(0, 5, SIZE)
).round(4)
HOUSES = [["code", "floor area", "tax", "slope", "city", "sold"]] + [
    [
        f"H{row:03}",
        str(AREA[row]),
        str(TAX[row]),
        "" if np.isnan(SLOPE[row]) else str(SLOPE[row]),
        str(CITY[row]),
        str(date(1970, 1, 1) + timedelta(int(DAYS[row]))),
    ]
    for row in range(SIZE)
]
# The same columns in their own units, coded without the command line.
DESIGN = np.column_stack(
    [
        AREA,
        TAX,
        np.nan_to_num(SLOPE, nan=np.nanmean(SLOPE)),
        np.isnan(SLOPE),
        CITY == "Bern",
        CITY == "Köln",
        DAYS,
    ]
)


def text(rows, separator=",", end="\n", **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator=end, **dialect).writerows(rows)
    return buffer.getvalue()


def save(path, content, encoding="utf-8"):
    """Write bytes, text or rows."""
    if not isinstance(content, bytes):
        content = (content if isinstance(content, str) else text(content)).encode(encoding)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)
    return Path(path)


def save_workbook(path, **worksheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in worksheets.items():
        worksheet = workbook.create_sheet(title)
        for row in rows:
            worksheet.append(row)
    workbook.save(path)
    return Path(path)


def load(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def changed(rows, columns, change):
    """Apply ``change`` to the cells of some columns that are not empty, below the header."""
    return [rows[0]] + [
        [change(cell) if at in columns and cell else cell for at, cell in enumerate(row)]
        for row in rows[1:]
    ]


def with_cell(rows, line, column, cell):
    """Replace one cell. Lines count from 1, as in messages."""
    rows = [list(row) for row in rows]
    rows[line - 1][column] = cell
    return rows


def with_column(rows, name, cells):
    return [[*rows[0], name]] + [[*row, cell] for row, cell in zip(rows[1:], cells, strict=False)]


def comma(cell):
    return cell.replace(".", ",")


def label(path, targets=PRICE):
    header, *rows = load(path)
    rows = [header] + [[*row[:2], repr(float(targets[int(row[0])])), *row[3:]] for row in rows]
    save(path, rows)
    return rows


def answer(path, truth, name="label"):
    """Fill in one column of a sheet with each row's entry of ``truth``."""
    header, *rows = load(path)
    for row in rows:
        row[header.index(name)] = str(truth[int(row[0])])
    save(path, [header, *rows])
    return [header, *rows]


def column(path, name):
    header, *rows = load(path)
    return np.array([row[header.index(name)] for row in rows])


def read(content, name="pool.csv", overrides=None, **reading):
    """Save a pool and read it back."""
    return open_pool(save(name, content), Reading(**reading), overrides or Overrides())


def weighted_fit(lines):
    rows, weights, labels = np.array([line[:3] for line in lines], dtype=float).T
    design = np.c_[DESIGN[rows.astype(int)], np.ones(len(rows))] * np.sqrt(weights)[:, None]
    norms = np.linalg.norm(design, axis=0)
    return np.linalg.lstsq(design / norms, labels * np.sqrt(weights), rcond=None)[0] / norms


def coefficients(result):
    return np.array([each["coefficient"] for each in result["coefficients"]])


def predictions(path="predictions.csv"):
    return np.array([float(row[1]) for row in load(path)[1:]])
