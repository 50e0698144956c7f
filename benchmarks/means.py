"""What 200 labels are worth to ``MeanEstimator``, and how often its intervals cover.

    python -m benchmarks.means DATA_FOLDER [--tune]

The gain is the size of the simple random sample whose mean has the same mean squared error, over
200. The true mean is that of the pool.
"""

import argparse
from collections.abc import Iterator, Sequence
from statistics import geometric_mean
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from benchmarks.datasets import HELD_OUT, TABLES, load_table
from benchmarks.embeddings import NUMBERS, Job, load_job
from benchmarks.tables import print_table
from torchlvs import Pool, RidgeHead
from torchlvs.learners.means import estimator as mean_module
from torchlvs.learners.means import regressors, stratum
from torchlvs.learners.means.estimator import MeanEstimator

BUDGET = 200
# Its draws are cheap, and all sets share them, so their luck must be small.
PPI_DRAWS = 4000
ROUNDS = {"1 round": [BUDGET], "4 rounds": [BUDGET // 4] * 4}
# The module, the constant, its values, and the jobs that it bears on.
TRIALS = [
    (regressors, "TILT", [(0.0, p) for p in (0, 0.125, 0.25, 0.5)], "embeddings"),
    (
        regressors,
        "DIMENSIONS_PER_LABEL",
        [(0.25, s) for s in (0.08, 0.125, 0.2, 0.3)],
        "embeddings",
    ),
    (regressors, "DIMENSIONS_PER_LABEL", [(s, 0.2) for s in (0.05, 0.125, 0.25)], "tables"),
    (regressors, "LEVERAGE_PULL", [0.0, 0.5, 2.0], "embeddings"),
    (regressors, "LEVERAGE_PULL", [0.0, 0.5, 2.0], "tables"),
    (regressors, "PREDICTION_PULL", [0.0, 0.1, 0.3], "rare shares"),
    (regressors, "FORETOLD_DISCOUNT", [0.0, 1.5], "guessed ratings"),
    (stratum, "AXES_PER_LABEL", [0.25, 0.5, 0.75, 1.0], "embeddings"),
    (stratum, "GROWTH_FOR_NEW_CORE", [1.5, 2.0, 2.5, 4.0], "rounds"),
]


def estimates(
    pool: Pool, labels: Tensor, draws: int, rounds: Sequence[int], predictions: Tensor | None = None
) -> np.ndarray:
    """The mean, standard error, low and high of each draw: shape ``(draws, 4, outputs)``."""
    # Seeds of its own for each pool, or sets with the same labels would share their luck.
    found, first = [], int(pool.fingerprint[:8], 16)
    for seed in range(first, first + draws):
        estimator = MeanEstimator(pool, seed, predictions=predictions)
        rows = torch.cat([estimator.query(count) for count in rounds])
        estimator.teach(rows, labels[rows].reshape(len(rows), -1))
        estimate = estimator.estimate()
        found.append([estimate.mean, estimate.standard_error, estimate.low, estimate.high])
    return np.array(found)


def ppi_estimates(labels: Tensor, predictions: Tensor, draws: int) -> np.ndarray:
    """The same for ppi-python on random rows, with its own tuning of the predictions' weight."""
    from ppi_py import ppi_mean_ci, ppi_mean_pointestimate

    found = []
    for seed in range(draws):
        rows = np.random.default_rng(seed).choice(len(labels), BUDGET, replace=False)
        guesses = predictions.double().numpy()
        data = labels.double().numpy()[rows], guesses[rows], np.delete(guesses, rows)
        low, high = ppi_mean_ci(*data, alpha=0.05)
        found.append([ppi_mean_pointestimate(*data), (high - low) / 3.92, low, high])
    return np.array(found)


def gain(labels: Tensor, squared_error: float) -> float:
    """How many random labels give that error, for each one of ours."""
    return 1 / (squared_error / float(labels.double().var()) + 1 / len(labels)) / BUDGET


def scores(found: np.ndarray, labels: Tensor) -> tuple[float, float, float]:
    """The gain, the coverage and the relative width, from estimates of shape ``(draws, 4)``."""
    truth = float(labels.double().mean())
    covered = (found[:, 2] <= truth) & (truth <= found[:, 3])
    classical = 3.92 * float(labels.double().std()) * (1 / BUDGET - 1 / len(labels)) ** 0.5
    width = np.mean(found[:, 3] - found[:, 2]) / classical
    return gain(labels, np.mean((found[:, 0] - truth) ** 2)), covered.mean(), width


def is_high(labels: Tensor) -> Tensor:
    """True for the highest 5% of the labels."""
    return labels.argsort(stable=True).argsort() >= 0.95 * len(labels)


def cheap_guesses(folder: str, name: str, names: Sequence[str]) -> Tensor:
    """The ratings as another encoder's ridge predicts them, trained on rows outside the pool."""
    peers = [other for other in names if other.split("/")[0] == name.split("/")[0]]
    job = load_job(folder, peers[(peers.index(name) + 1) % len(peers)])
    head = RidgeHead(job.features.shape[1]).fit(job.unseen_features, job.unseen_labels)
    return head.predict(job.features)[:, 0]


def _print_results(title: str, header: list[str], results: dict[str, list[tuple]]) -> None:
    cells = np.array(list(results.values()))
    overall = [(geometric_mean(cell[:, 0]), *cell[:, 1:].mean(0)) for cell in cells.swapaxes(0, 1)]
    rows = {**results, "mean": overall}.items()
    lines = ([name, *("{:.2f} ({:.0%}, {:.2f})".format(*s) for s in row)] for name, row in rows)
    print_table(["Set", *header], lines, f"{title}: gain (coverage, width)")


def measure(folder: str, draws: int) -> None:
    """The held-out sets."""
    names, plain, guided = NUMBERS["held out"], {}, {}
    for name in names:
        job = load_job(folder, name)
        pool, ratings, rare = Pool(job.features), job.labels, is_high(job.labels)
        both = torch.stack([ratings, rare.double()], dim=1)
        runs = [
            estimates(pool, both, draws * (4 if len(r) == 1 else 1), r) for r in ROUNDS.values()
        ]
        plain[name] = [
            *(scores(run[..., 0], ratings) for run in runs),
            scores(runs[0][..., 1], rare),
        ]
        guesses = cheap_guesses(folder, name, names)
        useless = guesses[np.random.default_rng(0).permutation(len(guesses))]
        guided[name] = [
            scores(found[..., 0], labels)
            for labels, given in ((ratings, guesses), (rare, is_high(guesses)), (ratings, useless))
            for found in (
                estimates(pool, labels, draws, [BUDGET], given),
                ppi_estimates(labels, given, PPI_DRAWS),
            )
        ]
    _print_results("Embeddings", [*ROUNDS, "Share of 5%"], plain)
    cases = ("Rating", "Share of 5%", "Useless guesses")
    _print_results("With predictions", [f"{c}{by}" for c in cases for by in ("", ", ppi")], guided)
    tables = {}
    for name in HELD_OUT:
        features, targets = load_table(folder, name)
        tables[name] = [
            scores(estimates(Pool(features), targets, 4 * draws, [BUDGET])[..., 0], targets)
        ]
    _print_results("Tables", ["1 round"], tables)


def tune(folder: str, draws: int) -> None:
    """Vary one constant at a time, scored by the estimated variance, which is far less noisy."""
    names = NUMBERS["tuning"]
    jobs: dict[str, Job] = {name: load_job(folder, name) for name in names}
    pools = {name: Pool(job.features) for name, job in jobs.items()}
    tables = [load_table(folder, name) for name in TABLES if name not in HELD_OUT]
    cases = {
        "embeddings": [(pools[n], jobs[n].labels, [BUDGET], None) for n in names],
        "rounds": [
            (pools[n], jobs[n].labels, r, None)
            for n in names
            for r in ([BUDGET // 4] * 4, [BUDGET // 20] * 20)
        ],
        "tables": [(Pool(features), targets, [BUDGET // 2], None) for features, targets in tables],
        "guessed ratings": [
            (pools[n], jobs[n].labels, [BUDGET], cheap_guesses(folder, n, names)) for n in names
        ],
        "rare shares": [
            (pools[n], is_high(jobs[n].labels), [BUDGET], is_high(cheap_guesses(folder, n, names)))
            for n in names
        ],
    }

    def gains(kind: str) -> Iterator[float]:
        mean_module._LATEST.clear()
        for pool, labels, rounds, predictions in cases[kind]:
            errors = estimates(pool, labels, draws, rounds, predictions)[:, 1]
            yield gain(labels, np.mean(errors**2)) * BUDGET / sum(rounds)

    def rows() -> Iterator[list[object]]:
        for module, constant, values, kind in TRIALS:
            found = []
            for value in values:
                with patch.object(module, constant, value):
                    found.append(f"{value}: {geometric_mean(gains(kind)):.2f}")
            yield [constant, getattr(module, constant), kind, "; ".join(found)]

    print_table(["Constant", "Now", "On", "Gain"], rows())


def main() -> None:
    """Print the tables of docs/figures/means.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--tune", action="store_true", help="vary the constants on the tuning sets")
    parser.add_argument("--draws", type=int, help="for most cells; see docs/figures/means.md")
    options = parser.parse_args()
    (tune if options.tune else measure)(
        options.folder, options.draws or (12 if options.tune else 40)
    )


if __name__ == "__main__":
    main()
