"""Excess loss on tables, by method and peer: python -m benchmarks.labels DATA_FOLDER.

The peers take most of the first run's time, and their results are kept.
"""

import argparse

import numpy as np

from benchmarks.datasets import HELD_OUT, load_tables
from benchmarks.labels_scores import MULTIPLES, WEIGHTED_METHODS, Task, score
from benchmarks.peers import PEERS
from benchmarks.tables import print_table

OWN_METHODS = (*WEIGHTED_METHODS, "uniform")
COLOURS = {"quadrature": "#d55e00", "leveraged": "#0072b2", "uniform": "#333333"}
# Random rows go on to these multiples, to find where they catch up.
LONG_MULTIPLES = (*MULTIPLES, 20, 40)


def geometric_mean(losses: np.ndarray) -> tuple[float, float]:
    """Over the cells' means, with a standard error by the delta method. Seeds come first."""
    cells = losses.reshape(len(losses), -1)
    value = float(np.exp(np.log(cells.mean(0)).mean()))
    by_seed = (cells / cells.mean(0)).mean(1)
    return value, value * float(by_seed.std(ddof=1)) / len(losses) ** 0.5


def best_head(heads: dict[str, np.ndarray]) -> str:
    return min(heads, key=lambda head: geometric_mean(heads[head])[0])


def over_rule(losses: np.ndarray) -> str:
    """In units of the rule of thumb d/(k − d)."""
    return "{:,.2f} ± {:,.2f}".format(*geometric_mean(losses * (np.array(MULTIPLES) - 1)))


def curve(losses: np.ndarray) -> np.ndarray:
    """The mean and its error at each multiple."""
    return np.array([geometric_mean(part) for part in np.moveaxis(losses, 2, 0)]).T


def random_labels_needed(losses: np.ndarray, random_losses: np.ndarray) -> list[str]:
    """How many times more random rows reach the same loss, interpolated in logarithms."""
    wanted, reached = (-np.log(curve(each)[0]) for each in (losses, random_losses))
    needed = np.interp(wanted, reached, np.log(LONG_MULTIPLES), left=np.nan, right=np.nan)
    return [f"{times:.1f}" for times in np.exp(needed) / MULTIPLES]


def plot(results: dict[str, np.ndarray], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.9), layout="constrained")
    ax = figure.subplots()
    for method, losses in results.items():
        multiples = LONG_MULTIPLES[: losses.shape[2]]
        label = "random rows" if method == "uniform" else method
        ax.errorbar(multiples, *curve(losses), color=COLOURS[method], marker=".", label=label)
    ax.set(xscale="log", yscale="log", title="Four held-out tables")
    ax.set(xlabel="Labels per dimension", ylabel="Excess loss")
    ax.minorticks_off()
    ax.set_xticks(LONG_MULTIPLES, map(str, LONG_MULTIPLES))
    ax.set_yticks(ticks := (0.03, 0.1, 0.3, 1), map(str, ticks))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the data folder")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--reuse", action="store_true", help="keep our own methods' last results")
    parser.add_argument("--plot", help="where to write the plot")
    options = parser.parse_args()
    tasks = [Task(name, *data) for name, data in load_tables(options.folder).items()]
    held = np.array([task.name in HELD_OUT for task in tasks])
    heads, results = {}, {}
    for method in (*OWN_METHODS, *options.peers):
        by_head = score(tasks, method, options.seeds, options.reuse)
        heads[method] = best_head(by_head)
        results[method] = by_head[heads[method]]

    held_tasks = [task for task in tasks if task.name in HELD_OUT]
    by_head = score(held_tasks, "uniform", options.seeds, options.reuse, LONG_MULTIPLES)
    random = by_head[best_head(by_head)]
    shown = {method: results[method][:, held] for method in ("quadrature", "leveraged")}
    rows = [[method, *random_labels_needed(losses, random)] for method, losses in shown.items()]
    header = ["Method", *(f"k = {multiple}d" for multiple in MULTIPLES)]
    print_table(header, rows, f"Labels that random rows need ({best_head(by_head)})")

    rows = [
        [method, heads[method], over_rule(losses[:, held]), over_rule(losses[:, ~held])]
        for method, losses in results.items()
    ]
    print_table(["Method", "Head", "Held out", "Tuning"], rows, "Methods and peers")
    for title, part in (("Held-out table", held), ("Tuning table", ~held)):
        rows = [
            [tasks[i].name, f"{len(tasks[i].pool):,} × {tasks[i].pool.rank}"]
            + [over_rule(results[method][:, i]) for method in OWN_METHODS]
            for i in np.flatnonzero(part)
        ]
        print_table([title, "n × d", *OWN_METHODS], rows)
    if options.plot:
        plot(shown | {"uniform": random}, options.plot)


if __name__ == "__main__":
    main()
