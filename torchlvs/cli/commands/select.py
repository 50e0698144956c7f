"""`torchlvs select`: write a label sheet, or extend one."""

from pathlib import Path
from typing import Any

import numpy as np

from torchlvs.cli.context import Context
from torchlvs.cli.options import LEARNERS, Labelling, SheetOptions
from torchlvs.cli.pool_file import PoolFile
from torchlvs.cli.protection import check_target, is_same_file
from torchlvs.cli.rounds import Round, first_round, next_round, usual_method
from torchlvs.cli.sheets.draft import Draft, check_replaceable
from torchlvs.cli.sheets.labels import empty_labels, new_column
from torchlvs.cli.sheets.pairing import pair
from torchlvs.cli.sheets.record import record_path
from torchlvs.cli.sheets.tasks import config_path, is_tasks
from torchlvs.cli.tables.table import counted, listed
from torchlvs.cli.writing import check_format


def run(
    context: Context,
    budget: int,
    method: str | None,
    seed: int | None,
    extend: Path | None,
    output: Path,
    options: SheetOptions,
    labelling: Labelling,
) -> dict[str, Any]:
    """Choose rows, and write their sheet and its record."""
    if is_tasks(output):
        check_target(config_path(output), [context.pool])
    else:
        check_format(output, budget)
    check_target(output, [context.pool])
    check_target(record_path(output), [context.pool])
    if extend is not None:
        return _extend(context, budget, method, seed, extend, output, options, labelling)
    names = list(dict.fromkeys(map(new_column, labelling.label))) or ["label"]
    labels = empty_labels(names, labelling, {})
    file = context.open_pool()
    _check_budget(budget, 0, file)
    # Once now to spare the wait, and once more just before the file is replaced.
    check_replaceable(output, file)
    pool = context.factorise(file)
    with context.console.working("Selecting"):
        chosen = first_round(file, pool, labels, budget, method or usual_method(file, labels), seed)
    draft = Draft(file, labels, [chosen])
    check_replaceable(output, file)
    context.notices += draft.save(output)
    result = context.describe(file, pool) | _report(context, chosen, budget, output)
    _say_what_next(context, output, into="a project")
    return result


def _extend(
    context: Context,
    budget: int,
    method: str | None,
    seed: int | None,
    path: Path,
    output: Path,
    options: SheetOptions,
    labelling: Labelling,
) -> dict[str, Any]:
    version = path.stat().st_mtime_ns if path.exists() else None
    pairing = pair(context, path, options, labelling)
    sheet, in_place = pairing.sheet, is_same_file(path, output)
    if in_place and sheet.table.partial:
        raise FileExistsError(
            f"Will not overwrite {path}: it has titles, remarks, worksheets or annotations that "
            "would be lost. Write the extended sheet to another name."
        )
    labels = pairing.labels(labelling)
    sheet.table.notices += [
        f"It is kept, but fit will refuse it: {each.fault}" for each in labels if each.fault
    ]
    skips = np.array([each.skipped for each in labels])
    answered = (np.array([each.cells for each in labels], dtype=object) != "") & ~skips
    kept, skipped = int(answered.any(0).sum()), int((skips.any(0) & ~answered.any(0)).sum())
    method = method or usual_method(pairing.file, labels, pairing.method)
    wanted = len(pairing.rows_so_far) - skipped
    if budget < wanted:
        raise ValueError(
            f"--budget {budget} is below the {wanted:,} rows of {path} that are not skipped. "
            "The budget counts them too: give the new total."
        )
    if pairing.record and (names := pairing.file.newly_excluded(context.overrides)):
        if method not in LEARNERS:
            raise ValueError(
                f"The sheet was selected with {listed(names)}, so it cannot be extended without. "
                "Exclude columns in fit, or add --no-record."
            )
        pairing.exclude(names, "left out, as asked")
    file, pool = pairing.file, pairing.pool
    _check_budget(budget, skipped, file)
    with context.console.working("Selecting"):
        rounds = next_round(pairing, labels, budget + skipped, method, seed)
    draft = Draft(file, labels, rounds)
    draft.carry_over(sheet, pairing.rows_so_far)
    if not in_place:
        check_replaceable(output, file)
    elif path.stat().st_mtime_ns != version:
        raise FileExistsError(f"{path} was saved again while this ran. Run the command again.")
    context.notices += draft.save(output) + sheet.table.notices
    result = context.describe(file, pool) | _report(
        context, rounds[0], budget, output, kept, skipped
    )
    is_export = sheet.table.counts == "task"
    _say_what_next(context, output, into="the same project" if is_export else "a new project")
    return result


def _check_budget(budget: int, skipped: int, file: PoolFile) -> None:
    if budget + skipped > len(file):
        raise ValueError(
            f"--budget {budget} is more than the {counted(len(file) - skipped, 'row')} of "
            f"{file.source.path}{' that are not skipped' * bool(skipped)}. Lower the budget."
        )


def _report(
    context: Context, chosen: Round, budget: int, output: Path, kept: int = 0, skipped: int = 0
) -> dict[str, Any]:
    rows = counted(len(chosen["indices"]), "row")
    context.console.say(
        (f"Chose {rows} for {output}" if is_tasks(output) else f"Wrote {rows} to {output}")
        + f" (method {chosen['method']}, seed {chosen['seed']})"
        + f", keeping {counted(kept, 'label')}" * bool(kept)
        + f", and replacing {counted(skipped, 'skipped row')}" * bool(skipped)
        + "."
    )
    return {
        "sheet": str(output),
        "record": str(record_path(output)),
        "method": chosen["method"],
        "seed": chosen["seed"],
        "budget": budget,
        "ridge": chosen.get("ridge"),
        "labels_kept": kept,
        "skipped": skipped,
        "rows": chosen["indices"],
        "weights": chosen["weights"],
    }


def _say_what_next(context: Context, output: Path, into: str) -> None:
    step = "Fill in its label column"
    if is_tasks(output):
        step = f"In Label Studio, import it into {into} with {config_path(output)} as its interface"
    context.console.say(f"{step}, and keep {record_path(output)} for fit and --extend.")
