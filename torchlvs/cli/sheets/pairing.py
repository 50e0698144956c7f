"""Pair a returned sheet with its pool, and make sure that they still belong together."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlvs.cli.context import Context
from torchlvs.cli.options import SheetOptions
from torchlvs.cli.pool_file import PoolFile, open_pool, reopen_pool
from torchlvs.cli.sheets.cells import check_cells
from torchlvs.cli.sheets.record import SUFFIX, Record, find_record, weights_by_row
from torchlvs.cli.sheets.sheet import Sheet
from torchlvs.cli.tables.table import counted, listed

if TYPE_CHECKING:
    from torchlvs.pool import Pool
    from torchlvs.selection import Selection


@dataclass
class Pairing:
    """A pool, coded as it was when the sheet's rows were selected.

    Attributes:
        weights: One for each line of the sheet.
        record: The sheet's record, if it was found.
        confirmed: Whether the record or the weights vouch for the coding.
    """

    file: PoolFile
    pool: "Pool"
    weights: np.ndarray
    record: Record | None = None
    confirmed: bool = True

    def selection(self, sheet: Sheet) -> "Selection | None":
        """Return the recorded selection, valid for the pool as it is now held."""
        from torchlvs.selection import Selection

        if self.record is None:
            return None
        stored = Selection.from_dict(self.record.selection_for(sheet))
        return replace(stored, fingerprint=self.pool.fingerprint)

    def exclude(self, context: Context, names: list[str], note: str) -> None:
        """Leave out more columns."""
        if names:
            self.file = self.file.without(names, note)
            self.pool = context.factorise(self.file)


def pair(context: Context, sheet: Sheet, options: SheetOptions) -> Pairing:
    """Read the pool that a sheet was selected from, with the help of its record if there is one."""
    record = None
    if options.record is not None:
        record = Record.load(options.record)
    elif not options.no_record:
        record = find_record(sheet, context.pool)
    if record is None:
        return _pair_by_content(context, sheet, options.no_record)
    return _pair_by_record(context, sheet, record)


def _pair_by_record(context: Context, sheet: Sheet, record: Record) -> Pairing:
    selection: dict[str, Any] = record.selection_for(sheet)
    known = weights_by_row(selection)
    weights = np.array([known.get(row, np.nan) for row in sheet.rows.tolist()])
    sheet.check_rows(
        ~np.isnan(weights),
        "it is not one of the selected rows. Restore the number, or remove the line.",
    )
    with context.console.working(f"Reading {context.pool.name}"):
        file = reopen_pool(context.pool, context.reading, record.recipe)
        record.check_pool(file)
    pool = None
    if file.coding.matrix:
        pool = context.factorise(file)
        if pool.fingerprint != selection["fingerprint"]:
            record.refuse_pool(file, "its values or their order differ")
    check_cells(sheet, file, pool_is_verified=True)
    edited = np.flatnonzero(~sheet.shows_weights(weights))
    if len(edited) and "weight" in sheet.own:
        sheet.table.notices.append(
            f"{sheet.table.place(edited[0])}: the weight was changed (on "
            f"{counted(len(edited), 'line')}). The recorded weights are used; --no-record takes "
            "the sheet's."
        )
    return Pairing(file, pool or context.factorise(file), weights, record)


def _pair_by_content(context: Context, sheet: Sheet, trusted: bool) -> Pairing:
    weights = sheet.weights()
    with context.console.working(f"Reading {context.pool.name}"):
        file = open_pool(context.pool, context.reading, context.overrides)
    sheet.check_rows(
        sheet.rows < len(file),
        f"the pool's rows are 0 to {len(file) - 1}. Restore the number, or use the original pool.",
    )
    check_cells(sheet, file, pool_is_verified=False)
    pairing = Pairing(file, context.factorise(file), weights)
    if trusted:
        return pairing

    verdict = _consult_weights(context, sheet, pairing)
    lost = f"No record (a file ending in {SUFFIX}) was found for {sheet.table.path}"
    if verdict is False:
        raise ValueError(
            f"{lost}, and its weights do not quite follow from {context.pool}: the pool has "
            "changed since the rows were selected, or the weights or the column options have. Use "
            "the original pool and options, name the record with --record, or add --no-record."
        )
    pairing.confirmed = bool(verdict)
    sheet.table.notices.append(
        f"{lost}, but its weights confirm the pool and the columns used."
        if verdict
        else f"{lost}, so a change to the pool's other rows would go unnoticed, and the columns "
        "were coded afresh. Name the record with --record, or repeat select's column options."
    )
    return pairing


def _consult_weights(context: Context, sheet: Sheet, pairing: Pairing) -> bool | None:
    """Check the pool against the weights, and leave out the columns that they show were."""
    from torchlvs.cli.sheets.recovery import Evidence

    evidence = Evidence.of(sheet.rows, pairing.weights)
    if evidence is None:
        return None
    precise = str(pairing.file.features.dtype).endswith("float64")
    verdict = evidence.verdict(pairing.pool, precise)
    names = evidence.columns_left_out(pairing.file)
    if names is None:
        return None
    if verdict or not names:
        return verdict
    narrower = replace(pairing)
    narrower.exclude(context, names, "left out, as it was by select")
    second = evidence.verdict(narrower.pool, precise)
    if second:
        pairing.file, pairing.pool = narrower.file, narrower.pool
        sheet.table.notices.append(
            f"The sheet's weights show that select left out {listed(names)}."
        )
    return verdict if second is None else second
