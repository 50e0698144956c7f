"""Choose the rows of a round: by a method of `select`, or by a learner."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchlvs.cli.options import ACTIVE, LEARNERS, MEAN
from torchlvs.cli.pool_file import PoolFile
from torchlvs.cli.sheets.labels import Labels
from torchlvs.cli.sheets.pairing import Pairing

if TYPE_CHECKING:
    from torchlvs.pool import Pool

# A stored selection, or a learner's round with the same keys for its rows and its pool.
Round = dict[str, Any]


def usual_method(file: PoolFile, labels: list[Labels], earlier: str | None = None) -> str:
    """Texts, images and classes go to a learner, and a sheet that one began stays with it."""
    if earlier in LEARNERS:
        return earlier
    if any(each.kind == "class" for each in labels):
        return ACTIVE
    return ACTIVE if earlier is None and file.coding.embedded else "leveraged"


def first_round(
    file: PoolFile, pool: "Pool", labels: list[Labels], budget: int, method: str, seed: int | None
) -> Round:
    """Choose rows without any label to go by."""
    from torchlvs import select

    if method == MEAN:
        from torchlvs.learners.means.estimator import MeanEstimator

        return _ask_estimator(MeanEstimator(pool, seed=seed), [], budget, pool)
    if method != ACTIVE:
        return select(pool, budget, method=method, seed=seed).to_dict()
    learner = new_learner(file, pool, labels[0].kind, seed)
    return _round_of(method, learner.seed, learner.query(budget).tolist(), pool)


def next_round(
    pairing: Pairing, labels: list[Labels], size: int, method: str, seed: int | None
) -> list[Round]:
    """Return a round of `size` rows that keeps the sheet's, and then the rounds before it."""
    from torchlvs import select

    pool, sheet = pairing.pool, pairing.sheet
    history = pairing.record.selections if pairing.record else []
    if method == ACTIVE:
        return [_ask_learners(pairing, labels, size, seed), *history]
    if method == MEAN:
        estimator = taught_estimator(pairing, labels[0], seed)
        # A row that is in the sheet already must not be asked for again.
        estimator.skip(
            sorted(
                set(pairing.rows_so_far)
                - set(estimator.labeled.tolist())
                - set(estimator.pending.tolist())
            )
        )
        return [_ask_estimator(estimator, pairing.rows_so_far, size, pool), *history]
    earlier = pairing.selection()
    if earlier is None and seed is not None and not history:
        again = select(pool, len(sheet.rows), method=method, seed=seed)
        if set(again.indices.tolist()) == set(sheet.rows.tolist()):
            earlier, history = again, [again.to_dict()]
    if earlier is not None:
        return [select(pool, size, method=method, seed=seed, extend=earlier).to_dict(), *history]
    sheet.table.notices.append(
        f"A learner's rows are no draw that {method} can continue, so they are kept at weight 1."
        if history
        else "Without its record, the earlier draw cannot be continued, so its rows are kept at "
        "weight 1 and add less to the fit. To continue it, give --record, or the first --seed."
    )
    kept = np.array(pairing.rows_so_far)
    return [select(pool, size, method=method, seed=seed, labeled=kept).to_dict(), *history]


def new_learner(file: PoolFile, pool: "Pool", kind: str | None, seed: int | None) -> Any:
    """A regressor for numbers, and otherwise a classifier."""
    from torchlvs.learners.classifier import ActiveClassifier
    from torchlvs.learners.regressor import ActiveRegressor

    learner = ActiveRegressor if kind == "number" else ActiveClassifier
    return learner(pool, seed=seed, kind="embeddings" if file.coding.embedded else None)


def taught_learner(pairing: Pairing, labels: Labels, seed: int | None) -> Any:
    """A learner that knows one column's labels. The sheet is all the state that it needs."""
    learner = new_learner(pairing.file, pairing.pool, labels.kind, seed)
    if known := labels.by_row(pairing.sheet):
        learner.teach(list(known), list(known.values()))
    return learner


def mean_round(pairing: Pairing) -> Round | None:
    """The latest round that drew rows of the sheet for a mean."""
    rounds, rows = pairing.record.selections if pairing.record else [], set(pairing.rows_so_far)
    return next(
        (one for one in rounds if one["method"] == MEAN and rows >= set(one["indices"])), None
    )


def taught_estimator(pairing: Pairing, labels: Labels, seed: int | None = None) -> Any:
    """An estimator that knows one column's labels. A class's share is the mean of 1s and 0s."""
    from torchlvs.learners.means.estimator import MeanEstimator

    if (drawn := mean_round(pairing)) is None:
        estimator = MeanEstimator(pairing.pool, seed=seed)
    else:
        # The record has vouched for the pool, whose embeddings may differ in their last digits.
        fingerprint = pairing.pool_of(drawn["pool_size"]).fingerprint
        estimator = MeanEstimator.from_dict(
            drawn["estimator"] | {"fingerprint": fingerprint}, pairing.pool
        )
    known = labels.by_row(pairing.sheet)
    if labels.kind == "class":
        known = {row: [float(one == name) for name in labels.classes] for row, one in known.items()}
    if known:
        estimator.teach(list(known), list(known.values()))
    estimator.skip(pairing.sheet.rows[labels.skipped])
    return estimator


def _ask_estimator(estimator: Any, rows: list[int], size: int, pool: "Pool") -> Round:
    if size > len(rows):
        rows = rows + estimator.query(size - len(rows)).tolist()
    # The labels stay in the sheet, where they can be corrected.
    state = estimator.to_dict() | {"labeled": [], "labels": [], "skipped": [], "pending": rows}
    return _round_of(MEAN, estimator.seed, rows, pool) | {"estimator": state}


def _ask_learners(pairing: Pairing, labels: list[Labels], size: int, seed: int | None) -> Round:
    """Each label column that has labels chooses an equal share of the new rows."""
    rows = pairing.rows_so_far
    seed = pairing.round["seed"] if seed is None and pairing.round else seed
    askers = [each for each in labels if each.given.any()] or labels[:1]
    for done, each in enumerate(askers):
        learner = taught_learner(pairing, each, seed)
        learner.skip(sorted(set(rows) - set(learner.labeled.tolist())))
        if count := (size - len(rows)) // (len(askers) - done):
            rows += learner.query(count).tolist()
        seed = learner.seed
    return _round_of(ACTIVE, seed, rows, pairing.pool)


def _round_of(method: str, seed: int | None, rows: list[int], pool: "Pool") -> Round:
    return {
        "method": method,
        "seed": seed,
        "indices": rows,
        "weights": [1.0] * len(rows),
        "pool_size": len(pool),
        "fingerprint": pool.fingerprint,
    }
