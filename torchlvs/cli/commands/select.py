"""``torchlvs select``: write a label sheet, or extend one."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlvs._storage import replacing
from torchlvs.cli.context import Context
from torchlvs.cli.options import SheetOptions
from torchlvs.cli.pool_file import PoolFile, open_pool
from torchlvs.cli.protection import check_no_labels, check_target, is_same_file
from torchlvs.cli.sheets.cells import column_cells, pool_cells
from torchlvs.cli.sheets.pairing import Pairing, pair
from torchlvs.cli.sheets.record import Record, record_path
from torchlvs.cli.sheets.sheet import Sheet, read_sheet, sheet_names
from torchlvs.cli.tables.table import counted, listed, match_columns, quoted
from torchlvs.cli.writing import check_format, without_guard, write_table

if TYPE_CHECKING:
    from torchlvs.selection import Selection


def run(
    context: Context,
    budget: int,
    method: str,
    seed: int | None,
    extend: Path | None,
    output: Path,
    options: SheetOptions,
) -> dict[str, Any]:
    """Choose rows, and write their sheet and its record."""
    check_format(output, budget)
    check_target(output, [context.pool])
    check_target(record_path(output), [context.pool])
    if extend is not None:
        return _extend(context, budget, method, seed, extend, output, options)
    with context.console.working(f"Reading {context.pool.name}"):
        file = open_pool(context.pool, context.reading, context.overrides)
    _check_budget(budget, file)
    # Once now to spare the wait, and once more just before the file is replaced.
    names = _known_columns(file, output)
    check_no_labels(output, names)
    pool = context.factorise(file)
    from torchlvs import select

    with context.console.working("Selecting"):
        selection = select(pool, budget, method=method, seed=seed)
    columns = _columns(file, selection)
    check_no_labels(output, names)
    _save(output, columns, Record.of(file, [selection.to_dict()]))
    return context.describe(file, pool) | _report(context, selection, output, kept=0)


def _extend(
    context: Context,
    budget: int,
    method: str,
    seed: int | None,
    path: Path,
    output: Path,
    options: SheetOptions,
) -> dict[str, Any]:
    version = path.stat().st_mtime_ns if path.exists() else None
    sheet = read_sheet(path, options.reading(context.reading.missing))
    in_place = is_same_file(path, output)
    if in_place and sheet.table.partial:
        raise FileExistsError(
            f"Will not overwrite {path}: it has titles, remarks or worksheets that would be lost. "
            "Write the extended sheet to another name."
        )
    if budget < len(sheet.rows):
        raise ValueError(
            f"--budget {budget} is below the {len(sheet.rows):,} rows of {path}. "
            "The budget counts them too: give the new total."
        )
    labels = _labels_to_keep(sheet)
    pairing = pair(context, sheet, options)
    file = pairing.file
    if pairing.record and (names := file.newly_excluded(context.overrides)):
        raise ValueError(
            f"The sheet was selected with {listed(names)}, so it cannot be extended without. "
            "Exclude columns in fit, or add --no-record."
        )
    _check_budget(budget, file)
    with context.console.working("Selecting"):
        selection, earlier = _continue(pairing, sheet, budget, method, seed)
    columns = _columns(file, selection)
    _carry_over(sheet, labels, columns)
    if not in_place:
        check_no_labels(output, _known_columns(file, output))
    elif path.stat().st_mtime_ns != version:
        raise FileExistsError(f"{path} was saved again while this ran. Run the command again.")
    _save(output, columns, Record.of(file, [selection.to_dict(), *earlier]))
    context.notices += sheet.table.notices
    kept = sum(map(bool, labels))
    return context.describe(file, pairing.pool) | _report(context, selection, output, kept)


def _continue(
    pairing: Pairing, sheet: Sheet, budget: int, method: str, seed: int | None
) -> tuple["Selection", list[dict[str, Any]]]:
    """Return the larger selection, and the stored forms of those that it extends."""
    from torchlvs import select

    pool, earlier = pairing.pool, pairing.selection(sheet)
    history = pairing.record.selections if pairing.record else []
    if earlier is None and seed is not None:
        again = select(pool, len(sheet.rows), method=method, seed=seed)
        if set(again.indices.tolist()) == set(sheet.rows.tolist()):
            earlier, history = again, [again.to_dict()]
    if earlier is not None:
        return select(pool, budget, method=method, seed=seed, extend=earlier), history
    sheet.table.notices.append(
        "Without its record, the earlier draw cannot be continued, so its rows are kept at weight "
        "1 and add less to the fit. To continue it, give --record, or the first --seed."
    )
    return select(pool, budget, method=method, seed=seed, labeled=sheet.rows), []


def _check_budget(budget: int, file: PoolFile) -> None:
    if budget > len(file):
        raise ValueError(
            f"--budget {budget} is more than the {counted(len(file), 'row')} of "
            f"{file.source.path}. Lower the budget."
        )


def _known_columns(file: PoolFile, output: Path) -> list[str]:
    """The columns that an untouched sheet at ``output`` can have, besides its own."""
    if not output.exists():
        return []
    names = list(pool_cells(file, np.arange(1)))
    with suppress(ValueError, OSError):
        earlier = Record.load(record_path(output)).recipe.coding
        names += sheet_names([column.name for column in earlier.columns])
    if file.reader is None:
        return names
    # An empty column of the pool invites labels.
    unused = [column.name for column in file.coding.columns if not column.features()]
    present = match_columns(unused, file.reader.table.cells.columns).values()
    empty = sheet_names([name for name in present if not file.reader.texts(name).count()])
    return [name for name in names if name not in empty]


def _columns(file: PoolFile, selection: "Selection") -> dict[str, list[str]]:
    return {
        "row": [str(row) for row in selection.indices.tolist()],
        "weight": [f"{weight:.10g}" for weight in selection.weights.tolist()],
        "label": [""] * len(selection),
        **pool_cells(file, selection.indices.numpy()),
    }


def _labels_to_keep(sheet: Sheet) -> list[str]:
    """Return each label with a decimal point, or as typed if it is not a number."""
    name = sheet.own["label"]
    values = sheet.reader.numbers(name)
    if values.doubt:
        raise ValueError(values.doubt)
    labels = [
        without_guard(cell)
        for cell in column_cells(sheet.reader, name, np.arange(len(sheet.rows)), "number")
    ]
    if len(values.unread):
        at = int(values.unread[0])
        sheet.table.notices.append(
            f"{sheet.table.place(at)}: the label {quoted(labels[at])} is not a number. "
            "It is kept, but fit will refuse it."
        )
    return labels


def _carry_over(sheet: Sheet, labels: list[str], columns: dict[str, list[str]]) -> None:
    """Copy the labels, the added columns, and whatever was typed into the pool's empty cells."""
    cells, lines = sheet.table.cells, np.arange(len(sheet.rows))
    others = [name for name in cells.columns if name not in sheet.own.values()]
    written_as = {name: new for new, name in match_columns(list(columns), others).items()}
    position = {int(row): at for at, row in enumerate(columns["row"])}
    positions = [position[row] for row in sheet.rows.tolist()]

    def fill(name: str, typed: Iterable[str]) -> None:
        column = columns.setdefault(name, [""] * len(position))
        for at, cell in zip(positions, typed, strict=True):
            column[at] = column[at] or cell

    fill("label", labels)
    for name in others:
        if name not in written_as or "" in columns[written_as[name]]:
            typed = map(without_guard, column_cells(sheet.reader, name, lines))
            fill(written_as.get(name, name), typed)


def _save(output: Path, columns: dict[str, list[str]], record: Record) -> None:
    # The record goes first: it also describes the sheet being extended, should the swap not come.
    with replacing(output) as scratch:
        write_table(scratch, output.name, list(columns), zip(*columns.values(), strict=True))
        record.save(record_path(output))


def _report(context: Context, selection: "Selection", output: Path, kept: int) -> dict[str, Any]:
    console = context.console
    console.say(
        f"Wrote {counted(len(selection), 'row')} to {output} (method {selection.method}, seed "
        f"{selection.seed})" + (f", keeping {counted(kept, 'label')}." if kept else ".")
    )
    console.say(f"Fill in its label column, and keep {record_path(output)} for fit and --extend.")
    return {
        "sheet": str(output),
        "record": str(record_path(output)),
        "method": selection.method,
        "seed": selection.seed,
        "budget": selection.budget,
        "ridge": selection.ridge,
        "labels_kept": kept,
        "rows": selection.indices.tolist(),
        "weights": selection.weights.tolist(),
    }
