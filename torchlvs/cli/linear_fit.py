"""The weighted linear fit to a numeric sheet that a method of `select` drew."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlvs.cli.columns.coding import Coding
from torchlvs.cli.console import Console
from torchlvs.cli.head_file import Model
from torchlvs.cli.sheets.labels import Labels
from torchlvs.cli.sheets.pairing import Pairing
from torchlvs.cli.tables.table import counted

if TYPE_CHECKING:
    from torchlvs.diagnostics.assessment import Assessment
    from torchlvs.diagnostics.report import Report
    from torchlvs.pool import Pool
    from torchlvs.selection import Selection

_COEFFICIENTS_PRINTED = 60
# Least squares is kept when some labels are missing, down to this many for each dimension.
_FEWEST_LABELS_PER_DIMENSION = 1.5


def fit_linear(
    pairing: Pairing, labels: Labels, ridge: float | str | None
) -> tuple[Model, "Report", dict[str, Any]]:
    """Return the model, its verdict, and its coefficients with their errors."""
    from torchlvs.diagnostics.assessment import assess

    pool, coding, known = pairing.earlier_pool, pairing.file.coding, labels.by_row(pairing.sheet)
    if len(pool) < len(pairing.file):
        pairing.sheet.table.notices.append(
            f"The fit stands for the {len(pool):,} rows that the pool had when the sheet was "
            "selected. To include the new ones, extend the sheet."
        )
    weight_of = dict(zip(pairing.sheet.rows.tolist(), pairing.weights, strict=True))
    rows, targets = np.array(list(known)), np.array(list(known.values()))
    drawn = pairing.selection() or _selection_from_sheet(pairing)
    selection = _labelled_part(drawn, rows, np.array([weight_of[row] for row in known]))
    selection = replace(selection, ridge=_ridge(pool, selection, targets, ridge))
    found = assess(pool, selection, targets, names=[name for name, _ in coding.features()])
    model = Model(labels.name, found.coefficients.tolist(), float(found.intercept), selection.ridge)
    details = {"ridge": model.ridge, "excess_loss": found.excess_loss, "reliable": found.reliable}
    return model, found.report, details | _in_own_units(coding, found)


def _selection_from_sheet(pairing: Pairing) -> "Selection":
    import torch

    from torchlvs.pool import factors_of
    from torchlvs.selection import Selection

    pool, rows = pairing.pool, torch.from_numpy(pairing.sheet.rows)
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
    pool: "Pool", selection: "Selection", labels: np.ndarray, asked: float | str | None
) -> float:
    import torch

    from torchlvs.heads.ridge import RidgeHead
    from torchlvs.pool import factors_of

    if isinstance(asked, float):
        return asked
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


def print_linear(console: Console, result: dict[str, Any]) -> None:
    """Show the coefficients, and how the fit was made."""

    def figure(value: float, digits: int) -> str:
        if 10**digits <= abs(value) < 1e12:
            return f"{value:.0f}"
        return f"{value:.{digits}g}" if np.isfinite(value) else "unknown"

    coefficients = result["coefficients"]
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
        else "Estimated excess loss: unknown."
    )
