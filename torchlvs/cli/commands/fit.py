"""``torchlvs fit``: fit a head to a labelled sheet."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlvs.cli.columns.coding import Coding
from torchlvs.cli.context import Context
from torchlvs.cli.head_file import HeadFile
from torchlvs.cli.options import SheetOptions
from torchlvs.cli.protection import check_no_labels, check_target
from torchlvs.cli.sheets.pairing import Pairing, pair
from torchlvs.cli.sheets.record import record_path
from torchlvs.cli.sheets.sheet import Sheet, read_sheet
from torchlvs.cli.tables.table import counted

if TYPE_CHECKING:
    from torchlvs.diagnostics.assessment import Assessment
    from torchlvs.selection import Selection

_COEFFICIENTS_PRINTED = 60
# Least squares is kept when some labels are missing, down to this many for each dimension.
_FEWEST_LABELS_PER_DIMENSION = 1.5


def run(
    context: Context, path: Path, output: Path, ridge: float | str | None, options: SheetOptions
) -> dict[str, Any]:
    """Fit to the labelled rows, print the coefficients and write the head."""
    check_target(output, [context.pool, path, options.record or record_path(path)])
    check_no_labels(output)
    sheet = read_sheet(path, options.reading(context.reading.missing))
    labels = sheet.labels()
    if np.isnan(labels).all():
        raise ValueError(f"{path} has no labels yet. Fill in its column 'label', and save it.")
    pairing = pair(context, sheet, options)
    if pairing.record is not None:
        excluded = pairing.file.newly_excluded(context.overrides)
        pairing.exclude(context, excluded, "left out, as asked")
    _handle_leaks(context, pairing, sheet.rows, labels)

    from torchlvs.diagnostics.assessment import assess

    # In the pool's order, so that sorting the sheet changes no digit.
    lines = np.argsort(sheet.rows)
    lines = lines[~np.isnan(labels[lines])]
    drawn = pairing.selection(sheet) or _selection_from_sheet(pairing, sheet)
    with context.console.working("Fitting"):
        selection = _labelled_part(drawn, sheet.rows[lines], pairing.weights[lines])
        selection = replace(selection, ridge=_ridge(pairing, selection, labels[lines], ridge))
        report = assess(pairing.pool, selection, labels[lines])
    weight, bias = report.coefficients.tolist(), float(report.intercept)
    HeadFile(pairing.file.recipe, weight, bias, selection.ridge).save(output)

    context.notices += sheet.table.notices
    result = context.describe(pairing.file, pairing.pool) | {
        "head": str(output),
        "labelled": len(selection),
        "skipped": len(drawn) - len(selection),
        "ridge": selection.ridge,
        "excess_loss": report.excess_loss,
        "reliable": report.reliable,
        **_in_own_units(pairing.file.coding, report),
    }
    _print(context, result)
    return result


def _handle_leaks(context: Context, pairing: Pairing, rows: np.ndarray, labels: np.ndarray) -> None:
    """Notice a feature that is the label itself."""
    file, labelled = pairing.file, ~np.isnan(labels)
    if len(np.unique(labels[labelled])) < 2 or labelled.sum() < 5:
        return
    spans = file.coding.spans()
    for column in file.coding.used:
        if column.kind != "number" or not column.scale:
            continue
        values = (
            file.features[rows[labelled], spans[column.name].start] * column.scale + column.mean
        )
        if np.mean(abs(values - labels[labelled]) <= 1e-5 * column.scale) < 0.95:
            continue
        name = column.name
        if pairing.record is None and len(spans) > 1:
            narrower = replace(pairing)
            narrower.exclude(context, [name], "left out: it is the label")
            # Weights cannot vouch for a column that the others determine.
            if not pairing.confirmed or narrower.pool.rank == pairing.pool.rank:
                pairing.file, pairing.pool = narrower.file, narrower.pool
                context.notices.append(f"The labels are a copy of {name!r}, so it is left out.")
                return
        context.notices.append(
            f"The labels are a copy of the column {name!r}, so the head only repeats it. "
            f"To predict it from the others, add --exclude {name!r}."
        )
        return


def _selection_from_sheet(pairing: Pairing, sheet: Sheet) -> "Selection":
    import torch

    from torchlvs.pool import factors_of
    from torchlvs.selection import Selection

    pool, rows = pairing.pool, torch.from_numpy(sheet.rows)
    return Selection(
        rows,
        torch.from_numpy(pairing.weights.copy()),
        factors_of(pool).auto_ridge(len(rows)),
        method="leveraged" if pairing.confirmed else "unknown",
        seed=0,
        budget=len(rows),
        labeled=rows[:0],
        pool_size=len(pool),
        intercept=pool.intercept,
        fingerprint=pool.fingerprint,
    )


def _labelled_part(drawn: "Selection", rows: np.ndarray, weights: np.ndarray) -> "Selection":
    """Let the labelled rows stand in for those that were skipped."""
    import torch

    indices = torch.from_numpy(rows)
    labeled = drawn.labeled[torch.isin(drawn.labeled, indices)]
    share = (len(rows) - len(labeled)) / max(len(drawn) - len(drawn.labeled), 1)
    scaled = np.where(np.isin(rows, labeled.numpy()), weights, weights / (share or 1))
    return replace(drawn, indices=indices, weights=torch.from_numpy(scaled), labeled=labeled)


def _ridge(
    pairing: Pairing, selection: "Selection", labels: np.ndarray, asked: float | str | None
) -> float:
    import torch

    from torchlvs.head import RidgeHead
    from torchlvs.pool import factors_of

    if isinstance(asked, float):
        return asked
    pool = pairing.pool
    ample = len(selection) >= min(_FEWEST_LABELS_PER_DIMENSION * pool.rank, len(pool))
    if asked == "selection" or (asked is None and selection.ridge == 0 and ample):
        return selection.ridge
    features = factors_of(pool).rows.take(selection.indices.numpy()).cpu()
    head = RidgeHead(pool.num_features, ridge="auto", dtype=torch.float64)
    return float(head.fit(features, labels, selection.weights).fitted_ridge or 0.0)


def _in_own_units(coding: Coding, report: "Assessment") -> dict[str, Any]:
    names, scales = zip(*coding.features(), strict=True)
    values, errors = (report.coefficients.numpy() / scales, report.standard_errors.numpy() / scales)
    spans = coding.spans()
    offset = sum(
        column.mean * values[spans[column.name].start] for column in coding.used if column.scale
    )
    return {
        "intercept": float(report.intercept - offset),
        "coefficients": [
            {"name": name, "coefficient": value, "standard_error": error}
            for name, value, error in zip(names, values.tolist(), errors.tolist(), strict=True)
        ],
    }


def _print(context: Context, result: dict[str, Any]) -> None:
    def figure(value: float, digits: int) -> str:
        if 10**digits <= abs(value) < 1e12:
            return f"{value:.0f}"
        return f"{value:.{digits}g}" if np.isfinite(value) else "unknown"

    console, coefficients = context.console, result["coefficients"]
    lines = [
        (each["name"], figure(each["coefficient"], 6), figure(each["standard_error"], 3))
        for each in coefficients[:_COEFFICIENTS_PRINTED]
    ]
    intercept = ("(intercept)", figure(result["intercept"], 6), "")
    console.table([("per unit of", "coefficient", "standard error"), *lines, intercept], "<>>")
    if len(coefficients) > len(lines):
        console.say(f"  and {len(coefficients) - len(lines):,} more, which --json lists")
    console.say()
    skipped = (
        f"; skipped {counted(result['skipped'], 'unlabelled row')}" if result["skipped"] else ""
    )
    how = f"with ridge {result['ridge']:.4g}" if result["ridge"] else "by weighted least squares"
    console.say(f"Fitted to {counted(result['labelled'], 'label')} {how}{skipped}.")
    loss = result["excess_loss"]
    console.say(
        f"Estimated excess loss: {loss:.1%} more squared error than with every row labelled."
        if np.isfinite(loss)
        else "Estimated excess loss: unknown, with so few labels."
    )
    console.say(f"Wrote the head to {result['head']}.")
