"""How often the confidence intervals of ``MeanEstimator`` cover, and how wide they are.

    python -m benchmarks.means_coverage [--draws 100]

The draw depends on the judge's verdicts and not on the truth. So the verdicts are fixed, and one
draw is scored against many truths at once, as the outputs of one estimator: several for each kind
of judge, with equal numbers of mistakes in different rows.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.tables import print_table
from torchlvs import MeanEstimator, Pool

ROWS, EARLIER_LABELS, TRUTHS = 4000, 300, 32
SHARES, BUDGETS = (0.05, 0.2, 0.5), (50, 100, 200, 400)
EARLIER = ("none", "biased", "random")
# From the judge's share of yeses, the shares of the pool that are missed yeses and false yeses.
JUDGES: dict[str, Callable[[float], tuple[float, float]]] = {
    "useless": lambda share: (share * (1 - share), share * (1 - share)),
    "93% right": lambda share: (0.035, 0.035),
    "97% right": lambda share: (0.015, 0.015),
    "99% right": lambda share: (0.005, 0.005),
    "misses 6% of the yeses": lambda share: (share * 0.06 / 0.94, 0),
    "misses yeses, 99% right": lambda share: (0.01, 0),
    "misses yeses, 97% right": lambda share: (0.03, 0),
    "20% of its yeses are false": lambda share: (0, share * 0.2),
}
# The share of the rows in which a judge of numbers is off.
OFF = (0.005, 0.01, 0.03, 0.1)


class _Estimator(MeanEstimator):
    """Looks its labels up in an array, since lists of floats would take most of the time."""

    truths: np.ndarray

    def reveal(self, rows: np.ndarray, random: bool = False) -> None:
        self.teach(rows, rows, random=random)

    def _check_labels(self, labels: np.ndarray) -> list:
        return [[0.0]] * len(labels)

    def _labels_of(self, rows: list[int]) -> np.ndarray:
        labels = self.truths[rows]
        labels[[row not in self._labels for row in rows]] = np.nan
        return labels


@dataclass(frozen=True)
class Case:
    """A pool with its judge, the truths as columns, and how it is labelled."""

    pool: Pool
    verdicts: np.ndarray
    truths: np.ndarray
    rounds: Sequence[int] = ()
    earlier: str = "none"
    unreadable: float = 0.0
    bounds: tuple[float, float] | None = None


def judged(share: float, is_probability: bool, rows: int = ROWS) -> Case:
    """Booleans. A probability judge errs more often where it is less sure."""
    rng = np.random.default_rng([round(100 * share), is_probability, rows])
    says_yes = np.arange(rows) < share * rows
    doubt = 1 / (1 + np.exp(np.abs(rng.normal(4, 2, rows)))) if is_probability else np.zeros(rows)
    truths = []
    for (name, mistakes), _ in itertools.product(JUDGES.items(), range(TRUTHS)):
        truth, odds = says_yes.copy(), (name != "useless") * doubt + 0.02
        for side, wrong in zip((~says_yes, says_yes), mistakes(share), strict=True):
            chances = odds * side / (odds @ side)
            truth[rng.choice(rows, round(wrong * rows), replace=False, p=chances)] ^= True
        truths.append(truth)
    verdicts = np.where(says_yes, 1 - doubt, doubt)
    return Case(Pool(rng.standard_normal((rows, 2))), verdicts, np.stack(truths, 1) * 1.0)


def only(case: Case, *judges: str) -> Case:
    """The case with the truths of these judges alone."""
    kept = [list(JUDGES).index(name) for name in judges]
    return replace(case, truths=case.truths.reshape(ROWS, -1, TRUTHS)[:, kept].reshape(ROWS, -1))


def rated(kind: str) -> Case:
    """Numbers that equal the judge's, except in a few rows where they are far off."""
    rng = np.random.default_rng(0)
    verdicts, far = {
        "ratings 1 to 5, in truth 5": (rng.integers(1, 6, ROWS) * 1.0, lambda x: 5),
        "normal, off by 2 sd": (rng.standard_normal(ROWS), lambda x: x + 2),
        "log-normal, in truth tripled": (rng.lognormal(0, 1, ROWS), lambda x: 3 * x),
        "normal, off by 10 sd": (rng.standard_normal(ROWS), lambda x: x + 10),
        "ratings 4 or 5, in truth 1": (np.arange(ROWS) % 2 + 4.0, lambda x: 1),
    }[kind]
    truths = [
        np.where(rng.permutation(ROWS) < off * ROWS, far(verdicts), verdicts)
        for off in OFF
        for _ in range(TRUTHS)
    ]
    return Case(Pool(rng.standard_normal((ROWS, 2))), verdicts, np.stack(truths, 1))


def run(case: Case, seed: int) -> np.ndarray:
    """The estimate's error, whether the interval covers, and its width, for each truth."""
    estimator, truths = _Estimator(case.pool, seed, predictions=case.verdicts), case.truths
    estimator.truths = truths
    if case.earlier == "biased":
        # A review queue: mostly the rows that the judge likes best.
        keys = case.verdicts + 0.3 * np.random.default_rng(0).standard_normal(len(truths))
        rows = np.argsort(keys)[-EARLIER_LABELS:]
        estimator.reveal(rows)
    elif case.earlier == "random":
        rows = np.random.default_rng(seed).choice(len(truths), EARLIER_LABELS, replace=False)
        estimator.reveal(rows, random=True)
    # The judge's yeses are unreadable twice as often as its noes.
    luck = np.random.default_rng(1).random(len(truths))
    readable = luck >= case.unreadable * (1 + (case.verdicts > 0.5))
    for count in case.rounds:
        rows = estimator.query(count).numpy()
        estimator.skip(rows[~readable[rows]])
        estimator.reveal(rows[readable[rows]])
    found, truth = estimator.estimate(bounds=case.bounds), readable @ truths / readable.sum()
    covers = (found.low <= truth + 1e-12) & (truth - 1e-12 <= found.high)
    return np.array([found.mean - truth, covers, found.high - found.low])


def score(case: Case, draws: int, passed_over: int = 0) -> np.ndarray:
    """For each judge: coverage, root mean squared error, mean width, and two more.

    Those are the width of the normal interval for as many random labels without a judge, and the
    coverage's standard error, from its spread between draws.
    """
    # Seeds of its own for each case, or the cells would share their luck.
    first = int(case.pool.fingerprint[:8], 16) + 10**6 * sum(case.rounds)
    first += 10**5 * EARLIER.index(case.earlier) + passed_over
    runs = np.array([run(case, seed) for seed in range(first, first + draws)])
    errors, covers, widths = runs.reshape(draws, 3, -1, TRUTHS).swapaxes(0, 1)
    count = sum(case.rounds) + EARLIER_LABELS * (case.earlier == "random")
    classical = 3.92 * case.truths.std(0)[::TRUTHS] * (1 / count - 1 / len(case.truths)) ** 0.5
    over = (0, 2)
    error, noise = (errors**2).mean(over) ** 0.5, covers.mean(2).std(0, ddof=1) / draws**0.5
    return np.c_[covers.mean(over), error, widths.mean(over), classical, noise]


def summary(cells: np.ndarray) -> list[object]:
    """The columns of `HEADER`, from scores of shape ``(..., 5)``."""
    coverage, error, width, classical, noise = cells.reshape(-1, 5).T
    return [
        len(coverage),
        f"{coverage.min():.1%} ± {100 * noise[coverage.argmin()]:.1f}",
        f"{np.median(coverage):.1%}",
        f"{np.median(width / classical):.2f}",
        f"{np.median(width / (3.92 * error)):.2f}",
    ]


HEADER = ["Cells", "Least coverage", "Median coverage", "Width / classical", "Width / ideal"]


def grid(draws: int) -> None:
    """Every judge, kind of verdict, share, budget and kind of earlier labels."""
    cases = [judged(share, kind) for kind in (False, True) for share in SHARES]
    cells = np.array(
        [
            score(replace(case, rounds=[budget], earlier=earlier), draws)
            for case, earlier, budget in itertools.product(cases, EARLIER, BUDGETS)
        ]
    ).reshape(2, len(SHARES), len(EARLIER), len(BUDGETS), len(JUDGES), 5)
    axes = [
        ["0/1 verdicts", "Probabilities"],
        [f"Share of {share:.0%}" for share in SHARES],
        [f"Earlier labels: {earlier}" for earlier in EARLIER],
        [f"{budget} queried" for budget in BUDGETS],
        [f"Judge: {name}" for name in JUDGES],
    ]
    rows = [
        [name, *summary(cells.take(place, axis))]
        for axis, names in enumerate(axes)
        for place, name in enumerate(names)
    ]
    print_table(["Cells with", *HEADER], [["All", *summary(cells)], *rows], "The grid")


def closer_look(draws: int) -> list[object]:
    """The grid's noisiest cells on more and fresh draws. Their truths err in much the same rows."""
    judges = "99% right", "misses yeses, 99% right"
    cases = [
        replace(only(judged(share, True), *judges), rounds=[400], earlier=earlier)
        for share, earlier in itertools.product(SHARES[1:], ("none", "random"))
    ]
    cells = np.array([score(case, 6 * draws, passed_over=draws) for case in cases])
    return ["Probabilities, 99% right, 400 queried", *summary(cells)]


def other_cases(draws: int) -> Iterator[list[object]]:
    """Rounds, skips, small pools and numbers."""
    large, small = ([judged(share, False, rows) for share in SHARES] for rows in (ROWS, 200))
    groups = {
        "100 labels in 5 rounds": [replace(case, rounds=[20] * 5) for case in large],
        "100 queried, 15% to 30% skipped": [
            replace(case, rounds=[100], unreadable=0.15) for case in large
        ],
        "50, 100 or 180 labels of 200 rows": [
            replace(case, rounds=[budget]) for case in small for budget in (50, 100, 180)
        ],
    }
    for kind in (
        "ratings 1 to 5, in truth 5",
        "normal, off by 2 sd",
        "log-normal, in truth tripled",
        "normal, off by 10 sd",
    ):
        groups[f"Numbers: {kind}"] = [replace(rated(kind), rounds=[n]) for n in (50, 200)]
    stars = [replace(rated("ratings 4 or 5, in truth 1"), rounds=[n]) for n in (50, 200)]
    groups["Numbers: ratings 4 or 5, in truth 1"] = stars
    groups["The same, with `bounds=(1, 5)`"] = [replace(case, bounds=(1, 5)) for case in stars]
    for name, cases in groups.items():
        yield [name, *summary(np.array([score(case, draws) for case in cases]))]


def more_labels(draws: int) -> Iterator[list[object]]:
    """A random sample, followed by queries."""
    case = replace(judged(0.2, False), earlier="random")
    case = only(case, "useless", "97% right")
    first = int(case.pool.fingerprint[:8], 16)
    for budget in (0, 2, 10, 50, 200):
        # The same random samples in every row, so that the rows can be compared.
        queried = replace(case, rounds=[budget] if budget else [])
        runs = np.array([run(queried, seed) for seed in range(first, first + draws)])
        errors, _, widths = runs.reshape(draws, 3, -1, TRUTHS).swapaxes(0, 1)
        pairs = zip((errors**2).mean((0, 2)) ** 0.5, widths.mean((0, 2)), strict=True)
        yield [budget, *(f"{error:.2%} ({width:.2%})" for error, width in pairs)]


def main() -> None:
    """Print the tables of docs/figures/means.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help=f"each scored on {TRUTHS} truths")
    draws = parser.parse_args().draws
    warnings.filterwarnings("ignore", "The estimate may be biased. .* rows were skipped")
    grid(draws)
    print_table(["Cells with", *HEADER], [closer_look(draws)], "Six times the draws")
    print_table(["Case", *HEADER], other_cases(draws), "Other cases")
    title = f"Queries after {EARLIER_LABELS} random labels: error (width)"
    print_table(["Queried", "Useless judge", "97% right"], more_labels(draws), title)


if __name__ == "__main__":
    main()
