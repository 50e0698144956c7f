"""`torchlvs estimate`: the pool's mean label, or the share of each class."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchlvs.cli.context import Context
from torchlvs.cli.options import Labelling, SheetOptions
from torchlvs.cli.rounds import mean_round, taught_estimator
from torchlvs.cli.sheets.labels import Labels, usable_labels
from torchlvs.cli.sheets.pairing import Pairing, pair
from torchlvs.cli.tables.table import counted, listed

# The library's advice, in the command line's words.
_ADVICE = {
    "Teach them, or skip those that cannot be labelled": "Label them, or type skip",
    "Query more rows": "Extend the sheet",
    # A sheet has no way to say so.
    " If they are a uniform random sample, teach them again with random=True.": "",
    "Otherwise, call query": "Extend the sheet, and label its new rows",
    "queried rows": "selected rows",
}


def run(
    context: Context, path: Path, options: SheetOptions, labelling: Labelling
) -> dict[str, Any]:
    """Print an estimate with its 95% confidence interval, for each label column."""
    pairing = pair(context, path, options, labelling)
    if mean_round(pairing) is None:
        raise ValueError(
            f"No record shows that {path} was drawn for a mean, and other rows would give a biased "
            "one. Use select --method mean, with --extend to keep these labels, or give --record."
        )
    if names := pairing.file.newly_excluded(context.overrides):
        raise ValueError(f"The rows were drawn with the help of {listed(names)}. Drop --exclude.")
    columns = usable_labels(pairing.sheet, pairing.labels(labelling), bool(labelling.label))
    results = [_estimate(context, pairing, labels) for labels in columns]
    context.notices += pairing.file.source.notices + pairing.sheet.table.notices
    described = {"pool": str(context.pool), "pool_rows": len(pairing.file)}
    return described | results[0] | {"others": results[1:]}


def _estimate(context: Context, pairing: Pairing, labels: Labels) -> dict[str, Any]:
    with context.console.working("Estimating"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the estimate's caveats say the same
        found = taught_estimator(pairing, labels).estimate()
    for caveat in found.caveats:
        for words, ours in _ADVICE.items():
            caveat = caveat.replace(words, ours)
        context.notices.append(caveat)
    keys = ("mean", "standard_error", "low", "high")
    columns = (np.atleast_1d(getattr(found, key)).tolist() for key in keys)
    figures = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
    result = {"label": labels.name, "labelled": found.num_labels, "unbiased": found.unbiased}
    basis = f"the {len(pairing.file):,} rows, from {counted(found.num_labels, 'label')}"
    if labels.kind != "class":
        mean, error, low, high = figures[0].values()
        places = max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 6
        context.console.say(
            f"The mean of {labels.name!r} over {basis}: {mean:,.{places}f} "
            f"(95% interval {low:,.{places}f} to {high:,.{places}f})."
        )
        return result | figures[0]
    shares = dict(zip(labels.classes, figures, strict=True))
    lines = [
        (name, f"{share['mean']:.1%}", f"{share['low']:.1%} to {share['high']:.1%}")
        for name, share in sorted(shares.items(), key=lambda pair: -pair[1]["mean"])
    ]
    context.console.say(f"The shares of {labels.name!r} among {basis}:")
    context.console.table([("class", "share", "95% interval"), *lines], "<>>")
    return result | {"shares": shares}
