"""`torchlvs fit`: fit a head to a labelled sheet, and say how good it is."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from torchlvs.cli.columns.coding import Column
from torchlvs.cli.context import Context
from torchlvs.cli.head_file import HeadFile, Model
from torchlvs.cli.linear_fit import fit_linear, print_linear
from torchlvs.cli.options import LEARNERS, Labelling, SheetOptions
from torchlvs.cli.protection import check_no_labels, check_target
from torchlvs.cli.rounds import taught_learner
from torchlvs.cli.sheets.labels import Labels, usable_labels
from torchlvs.cli.sheets.pairing import Pairing, pair
from torchlvs.cli.sheets.record import record_path
from torchlvs.cli.tables.table import class_key, counted, quoted

if TYPE_CHECKING:
    from torchlvs.diagnostics.report import Report

_CLASSES_PRINTED = 15


def run(
    context: Context,
    path: Path,
    output: Path,
    ridge: float | str | None,
    options: SheetOptions,
    labelling: Labelling,
) -> dict[str, Any]:
    """Fit to each label column, print the verdicts and then the details, and write the head."""
    check_target(output, [context.pool, path, options.record or record_path(path)])
    check_no_labels(output)
    pairing = pair(context, path, options, labelling)
    columns = usable_labels(pairing.sheet, pairing.labels(labelling), bool(labelling.label))
    if pairing.record is not None:
        pairing.exclude(pairing.file.newly_excluded(context.overrides), "left out, as asked")
    for labels in columns:
        _handle_leaks(context, pairing, labels)
    models, results = [], []
    for labels in columns:
        by_learner = labels.kind == "class" or pairing.method in LEARNERS
        with context.console.working("Fitting"):
            model, report, details = (_fit_learner if by_learner else fit_linear)(
                pairing, labels, ridge
            )
        models.append(model)
        heading = f"{labels.name}: " * (len(columns) > 1)
        results.append(_give_verdict(context, pairing, labels, report, heading) | details)
    HeadFile(pairing.file.recipe, models).save(output)

    context.notices += pairing.sheet.table.notices
    described = context.describe(pairing.file, pairing.pool)
    for result in results:
        if len(results) > 1:
            context.console.say(f"{result['label']}:")
        (print_linear if "coefficients" in result else _print_learned)(context.console, result)
    context.console.say(f"Wrote the head to {output}.")
    return described | {"head": str(output), **results[0], "others": results[1:]}


def _fit_learner(
    pairing: Pairing, labels: Labels, ridge: float | str | None
) -> tuple[Model, "Report", dict[str, Any]]:
    if ridge is not None:
        raise ValueError("A learner fits this sheet, and chooses its own penalty. Drop --ridge.")
    counts = Counter(labels.by_row(pairing.sheet).values()) if labels.kind == "class" else Counter()
    if len(counts) == 1:
        raise ValueError(
            f"{pairing.sheet.table.path}: every label in {labels.name!r} is "
            f"{quoted(next(iter(counts)))}, and a fit needs two classes. Extend the sheet."
        )
    learner = taught_learner(pairing, labels, pairing.round["seed"] if pairing.round else 0)
    model = Model.learned(labels.name, learner.head, list(learner.classes) if counts else [])
    report = learner.report()
    return model, report, {"reliable": report.reliable, "classes": dict(counts.most_common())}


def _give_verdict(
    context: Context, pairing: Pairing, labels: Labels, report: "Report", heading: str
) -> dict[str, Any]:
    table, rows = pairing.sheet.table, pairing.sheet.rows.tolist()
    lines = {row: rows.index(row) for row in report.suspects}
    places = {row: f"{table.line(at)} ({quoted(labels.cells[at])})" for row, at in lines.items()}
    verdict = report.describe(places)
    for line in (heading + verdict).splitlines():
        context.console.say(line)
    context.console.say()
    context.notices += [
        f"{table.place(at)}: the label {quoted(labels.cells[at])} looks wrong. Check it."
        for at in list(lines.values())[:1]
    ]
    return {
        "label": labels.name,
        "kind": labels.kind,
        "labelled": int(labels.given.sum()),
        "skipped": len(pairing.rows_so_far) - int(labels.given.sum()),
        "verdict": verdict,
        "measure": report.measure,
        "error": report.error,
        "baseline_error": report.baseline_error,
        "useful": report.useful,
        "more_labels_help": report.more_labels_help,
        "caveats": list(report.caveats),
        "suspects": [
            {"row": row, "place": table.line(at), "label": labels.values[at]}
            for row, at in lines.items()
        ],
    }


def _print_learned(console: Any, result: dict[str, Any]) -> None:
    classes = [(name, f"{count:,}") for name, count in result["classes"].items()]
    if classes:
        console.table([("class", "labels"), *classes[:_CLASSES_PRINTED]], "<>")
        if hidden := classes[_CLASSES_PRINTED:]:
            console.say(f"  and {len(hidden):,} more, which --json lists")
        console.say()
    skipped = f"; skipped {counted(result['skipped'], 'unlabelled row')}" * bool(result["skipped"])
    console.say(f"Fitted to {counted(result['labelled'], 'label')}{skipped}.")


def _handle_leaks(context: Context, pairing: Pairing, labels: Labels) -> None:
    """Notice a feature that is the label itself."""
    known, used = labels.by_row(pairing.sheet), pairing.file.coding.used
    if len(set(known.values())) < 2 or len(known) < 5:
        return
    name = next((column.name for column in used if _is_copy(pairing, column, known)), None)
    if name is None:
        return
    if pairing.record is None and len(used) > 1:
        narrower = replace(pairing)
        narrower.exclude([name], "left out: it is the label")
        # Weights cannot vouch for a column that the others determine.
        if not pairing.confirmed or narrower.pool.rank == pairing.pool.rank:
            pairing.file, pairing.pool = narrower.file, narrower.pool
            context.notices.append(f"The labels are a copy of {name!r}, so it is left out.")
            return
    context.notices.append(
        f"The labels are a copy of the column {name!r}, so the head only repeats it. "
        f"To predict it from the others, add --exclude {name!r}."
    )


def _is_copy(pairing: Pairing, column: Column, known: dict[int, Any]) -> bool:
    file, rows, labels = pairing.file, list(known), list(known.values())
    if file.reader is None or column.kind not in ("number", "category"):
        return False
    name = file.places[column.name]
    if isinstance(labels[0], str):
        cells = file.reader.table.cells[name].gather(rows).cast(pl.String).fill_null("")
        same = [class_key(cell) == class_key(one) for cell, one in zip(cells, labels, strict=True)]
        return bool(np.mean(same) >= 0.95)
    if not column.scale:
        return False
    values = file.reader.numbers(name).numbers[rows]
    return bool(np.mean(abs(values - labels) <= 1e-5 * column.scale) >= 0.95)
