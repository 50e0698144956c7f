"""The search. A large budget is split among cells of the pool, so that time stays linear in it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchlvs.methods.quadrature._exchange import Exchange
from torchlvs.methods.quadrature._prior import Prior
from torchlvs.methods.quadrature._sample import Sample

# A step costs budget × candidates. Splitting pays early, but needs several rows per dimension.
_SPLIT_ABOVE, _ALWAYS_SPLIT_ABOVE, _ROWS_PER_DIMENSION = 512, 1200, 4
_CELL_BUDGET = 160
# Relative to the usual weight. Free weights would lean on the prior more than it deserves.
_LIGHTEST, _HEAVIEST = 0.3, 3.0
_FEWEST_CANDIDATES, _CANDIDATES_PER_ROW, _CANDIDATES_PER_DIMENSION = 1000, 3, 9


def solve_in_cells(sample: Sample, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The chosen positions in the sample, known rows among them, and their weights."""
    everything, width = np.arange(len(sample.rows)), prior.design.shape[1]
    if sample.budget <= min(max(_SPLIT_ABOVE, _ROWS_PER_DIMENSION * width), _ALWAYS_SPLIT_ABOVE):
        fewest = max(_FEWEST_CANDIDATES, _CANDIDATES_PER_DIMENSION * min(sample.factors.rank, 400))
        return _search(sample, prior, everything, None, fewest, _sweeps(prior, sample.budget))
    # Within a cell the target is the whole fit's residual, which has no steep linear term.
    prior = replace(prior, slopes=np.minimum(prior.slopes, 3 / width))
    found = []
    for cell in _split(prior.points[:, :-2], everything, sample.budget):
        rows = prior.design[cell].astype(np.float64)
        # The other cells hold the fit in place as a ridge would.
        others = np.eye(width) - rows.T * sample.mass[cell] @ rows
        values, vectors = np.linalg.eigh(others)
        others = vectors * values.clip(0) @ vectors.T
        found.append(_search(sample, prior.on(cell), cell, others, 0, int(prior.is_table)))
    chosen, weights = zip(*found, strict=True)
    return np.concatenate(chosen), np.concatenate(weights)


def _sweeps(prior: Prior, budget: int) -> int:
    """Small problems gain most from exchanges, and can afford most."""
    if not prior.is_table:
        return int(budget <= 128)
    return max(1, min(6, 900 // budget, 30_000 // (budget * prior.design.shape[1])))


def _split(points: np.ndarray, cell: np.ndarray, budget: int) -> Iterator[np.ndarray]:
    """Halve along the widest direction. A cell's budget is its count of the first positions."""
    counted = cell[cell < budget]
    if len(counted) <= _CELL_BUDGET:
        yield cell
        return
    centred = points[counted] - points[counted].mean(0)
    direction = centred[np.einsum("ij,ij->i", centred, centred).argmax()]
    for _ in range(4):
        direction = centred @ direction @ centred
        direction /= np.linalg.norm(direction) or 1
    # Equal rows are told apart by the golden ratio's multiples, which spread them evenly.
    ordered = cell[np.lexsort((cell * 0.6180339887 % 1, points[cell] @ direction))]
    middle = np.flatnonzero(ordered < budget)[len(counted) // 2]
    for half in (ordered[:middle], ordered[middle:]):
        yield from _split(points, np.sort(half), budget)


def _search(
    sample: Sample,
    prior: Prior,
    cell: np.ndarray,
    others: np.ndarray | None,
    fewest_candidates: int,
    sweeps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Add a cell's rows one by one, and then offer each one's place to every candidate."""
    budget, known = int(np.sum(cell < sample.budget)), int(np.sum(cell < sample.num_known))
    count = budget if known == budget else max(fewest_candidates, _CANDIDATES_PER_ROW * budget)
    count = min(count, len(cell))
    design, one_row = prior.design.astype(np.float64), 1 / sample.factors.num_rows
    width = design.shape[1]
    others = np.zeros((width, width)) if others is None else others
    weighted = design.T * sample.mass[cell]
    to_coefficients = np.linalg.inv(weighted @ design + others + 1e-9 * np.eye(width))
    goal = prior.covariance_with((to_coefficients @ weighted).T.astype(prior.design.dtype), count)
    goal += (one_row * prior.noise[:count, None] * design[:count]) @ to_coefficients

    usual = sample.usual_weight[cell[:count]].astype(prior.design.dtype)
    lightest = np.maximum(_LIGHTEST * usual, one_row)
    lightest[:known] = one_row  # they may lie in a heap
    # The first row is left to chance, so that seeds differ even where every row is a candidate.
    start = max(known, 1)
    search = Exchange(
        prior.on(slice(count)),
        goal,
        others + np.diag(prior.penalty),
        (lightest, _HEAVIEST * usual),
        np.where(np.arange(budget) < start, usual[:budget], 0),
    )
    for slot in range(known):
        search.reweigh(slot)
    for slot in range(start, budget):
        search.fill(slot, usual)
        if slot in (width // 8, width + 1):
            search.refresh()
    for _ in range(sweeps):
        search.refresh()
        for slot in range(known, budget):
            search.empty(slot)
            search.fill(slot)
        for slot in range(known):
            search.reweigh(slot)
    if not sweeps:
        # The known rows were weighed when they had to stand for everything.
        for slot in range(known):
            search.reweigh(slot)
    return cell[search.chosen], search.weights.astype(np.float64)
