"""Other ways to keep rows. Each gives its candidates, of which the best is reported."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.coresets.runs import stored, train
from benchmarks.coresets.tasks import PROPORTIONS, Task

# A stratum is at most this long, since facility location holds all its similarities.
_STRATUM = 4000
_SCORE_STRATA = 50


def strata(task: Task) -> list[np.ndarray]:
    """The classes, or bands of the numbers, with long ones cut at random."""
    order = np.random.default_rng(0).permutation(len(task.targets))
    targets = task.targets.numpy()[order]
    bands = targets if task.has_classes else targets.argsort().argsort() * 10 // len(order)
    groups = (order[bands == band] for band in np.unique(bands))
    return [part for rows in groups for part in np.array_split(rows, -(-len(rows) // _STRATUM))]


def by_strata(
    key: str, task: Task, budget: int, rank: Callable[[np.ndarray, int], list[int]]
) -> Tensor:
    """Each stratum's first rows, in proportion. Both peers are greedy, so one ranking serves."""

    def rankings() -> list[list[int]]:
        parts = ((rows, int(PROPORTIONS[-1] * len(rows)) + 1) for rows in strata(task))
        features = (task.features - task.features.mean(0)).numpy()
        return [rows[rank(features[rows], count)].tolist() for rows, count in parts]

    ranked = stored(key, rankings)
    places = np.concatenate(
        [
            (np.arange(len(r)) + 0.5) / len(rows)
            for r, rows in zip(ranked, strata(task), strict=True)
        ]
    )
    return torch.from_numpy(np.concatenate(ranked)[places.argsort(kind="stable")[:budget]])


def facility_location(name: str, task: Task, budget: int, seed: int) -> Iterator[Tensor]:
    from apricot import FacilityLocationSelection
    from sklearn.metrics import pairwise_distances

    def rank(metric: str, features: np.ndarray, count: int) -> list[int]:
        distances = pairwise_distances(features, metric=metric).astype(np.float64)
        selector = FacilityLocationSelection(count, "precomputed", optimizer="lazy")
        return selector.fit(distances.max() - distances).ranking.tolist()

    metric = "cosine" if "/" in name or name == "cifar10" else "euclidean"
    yield by_strata(f"apricot/{name}-rows", task, budget, partial(rank, metric))


def semhash(name: str, task: Task, budget: int, seed: int) -> Iterator[Tensor]:
    from semhash import SemHash

    class Lookup:
        def __init__(self, features: np.ndarray) -> None:
            self.features = features

        def encode(self, inputs: list[str], **_: object) -> np.ndarray:
            return self.features[[int(row) for row in inputs]]

    def rank(diversity: float, features: np.ndarray, count: int) -> list[int]:
        records = [str(row) for row in range(len(features))]
        index = SemHash.from_embeddings(features, records, Lookup(features), ann_backend="basic")
        found = index.self_find_representative(count, len(records), diversity).selected
        return [int(record["text"] if isinstance(record, dict) else record) for record in found]

    for diversity in (0.5, 0.8):
        yield by_strata(f"semhash/{name}-rows-{diversity}", task, budget, partial(rank, diversity))


def ccs(name: str, task: Task, budget: int, seed: int) -> Iterator[Tensor]:
    """Zheng et al. (2023): drop the hardest rows, and spread the budget over bands of difficulty.

    Difficulty is the area under the margin while the network trains on all rows, or for numbers
    the mean absolute error.
    """

    def difficulties() -> list[float]:
        totals, visits = torch.zeros(2, len(task.targets))

        def note(rows: Tensor, outputs: Tensor) -> None:
            targets = task.targets[rows, None]
            if task.has_classes:
                chances = outputs.softmax(1)
                found = chances.scatter(1, targets, 0).amax(1) - chances.gather(1, targets)[:, 0]
            else:
                found = (outputs - targets).abs()[:, 0]
            totals.index_add_(0, rows, found)
            visits.index_add_(0, rows, torch.ones(len(rows)))

        train(task, torch.arange(len(totals)), 2 * task.steps[-1], (0.003, 0.0), 0, note)
        return (totals / visits).tolist()

    scores, rng = np.array(stored(f"ccs/{name}-scores", difficulties)), np.random.default_rng(seed)
    for hard in (0.02, 0.1, 0.3):
        rows = scores.argsort()[: round((1 - hard) * len(scores))]
        edges = np.linspace(scores[rows[0]], scores[rows[-1]], _SCORE_STRATA + 1)[1:-1]
        bands, kept = sorted(np.split(rows, scores[rows].searchsorted(edges)), key=len), []
        for number, band in enumerate(bands):
            share = (budget - len(kept)) // (len(bands) - number)
            kept += rng.permutation(band)[:share].tolist()
        yield torch.tensor(kept)


PEERS = {"apricot": facility_location, "SemHash": semhash, "CCS": ccs}
