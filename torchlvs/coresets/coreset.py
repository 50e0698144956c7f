"""The public entry: it checks the arguments and builds the result."""

import warnings
from typing import Any

import numpy as np
import torch

from torchlvs.checks import check_integer
from torchlvs.coresets.duplicates import find_duplicates
from torchlvs.coresets.result import Coreset
from torchlvs.coresets.search import search
from torchlvs.coresets.targets import Task, read_targets
from torchlvs.devices import full_precision
from torchlvs.geometry.survey import Kind, Survey, check_kind, kind_of
from torchlvs.pool import checked_rows
from torchlvs.seeds import resolve_seed
from torchlvs.sources.positions import check_aligned

# A proxy is weak if it explains less of the variance, and makes more of a constant's errors.
_WEAK_EXPLAINED, _WEAK_RATIO = 0.1, 0.9


def coreset(
    features: Any,
    targets: Any,
    budget: int,
    seed: int | None = None,
    *,
    task: Task | None = None,
    kind: Kind | None = None,
) -> Coreset:
    """Choose the labelled rows that train a model best, and find the labels that look wrong.

    This is coreset selection, or data pruning, by a proxy model (Coleman et al., 2020): a kernel
    ridge fit, whose leverage gives each row's leave-one-out prediction. Rounds keep plausible
    rows that move the fit on the kept ones toward the fit on the pool. Train on them without
    weights. There is no guarantee; for an unbiased subset, use `select`.

    Args:
        features: Embeddings or a raw numeric table, of any kind that `Pool` takes, or a pool.
        targets: One for each row. Floats are numbers, with one or several outputs. Strings and
            booleans are classes, and so are integers unless they look like amounts.
        budget: How many rows to keep.
        seed: The same seed gives the same rows. `None` takes one from torch's global generator.
        task: `"classification"` or `"regression"`, to overrule the targets' type.
        kind: `"embeddings"` or `"table"`, as for the learners.

    Examples:
        >>> features = torch.randn(1000, 4)
        >>> labels = features[:, 0] > 0
        >>> labels[features[:, 0].argmax()] = False
        >>> kept = coreset(features, labels, 50, seed=0)
        >>> len(kept.indices), bool(kept.suspects[0] == features[:, 0].argmax())
        (50, True)
    """
    if isinstance(budget, float) and 0 < budget < 1:
        raise ValueError(f"budget={budget} is a fraction. Pass round({budget} * len(targets)).")
    budget, seed = check_integer(budget, "budget"), resolve_seed(seed)
    check_kind(kind)
    rows = checked_rows(features)
    size, labels = rows.num_rows, read_targets(targets, task, rows.num_rows)
    check_aligned(targets, "targets", rows.source)
    if budget > size:
        raise ValueError(f"budget={budget} is more than the pool's {size} rows. Lower the budget.")
    if budget < len(labels.classes):
        warnings.warn(
            f"budget={budget} is below the {len(labels.classes)} classes, so the smallest are "
            "lost. Raise the budget.",
            stacklevel=2,
        )
    with rows.within_one_call(), full_precision(rows.device):
        survey = Survey(rows, kind or kind_of(rows), seed, np.empty(0, np.int64), is_robust=True)
        duplicates = find_duplicates(survey, labels)
        found = search(survey, labels, duplicates, budget)
    if found.explained < _WEAK_EXPLAINED and found.error > _WEAK_RATIO * found.baseline_error:
        warnings.warn(
            "The proxy model barely beats a constant guess, so these rows may be no better than "
            "random ones. Check that the targets are in the features' order, or use better "
            "features: a pretrained encoder's, or embed_dataset after a short first run.",
            stacklevel=2,
        )
    kept, in_pool = (
        np.bincount(labels.strata[part], minlength=len(labels.classes)).tolist()
        for part in (found.kept, np.arange(size))
    )
    return Coreset(
        torch.from_numpy(np.sort(found.kept)),
        torch.from_numpy(found.suspects),
        dict(zip(labels.classes, zip(kept, in_pool, strict=True), strict=False)),
        found.error,
        found.baseline_error,
        size - len(np.unique(duplicates.alike)),
        size,
        seed,
    )
