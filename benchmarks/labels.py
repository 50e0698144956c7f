"""Excess loss against the peers: python -m benchmarks.labels DATA_FOLDER [--plot FILE].

The first run takes half an hour on one core, most of it for the peers, whose results are kept.
"""

import argparse

import numpy as np

from benchmarks.datasets import HELD_OUT
from benchmarks.labels_scores import (
    EMBEDDING_BUDGETS,
    OWN_METHODS,
    TABLE_MULTIPLES,
    Task,
    load_tasks,
    score,
)
from benchmarks.peers import PEERS

METHODS = (*OWN_METHODS, *PEERS)
COLOURS = ("#d55e00", "#0072b2", "#333333", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#999999")
PLAIN_HEAD = "own weights, selection's ridge"

# By method and head: shape (seeds, tasks, budgets, 2), on all rows and on the unlabelled ones.
Results = dict[str, dict[str, np.ndarray]]


def collect(tasks: list[Task], seeds: int, reuse: bool) -> Results:
    """Tables are in units of the rule of thumb d/(k − d)."""
    units = [[k - 1 for k in TABLE_MULTIPLES] if t.is_table else [1] for t in tasks]
    results = {}
    for method in METHODS:
        scores = [score(task, method, seeds, reuse) for task in tasks]
        results[method] = {
            head: np.stack([s[head] for s in scores], axis=1) * np.array(units)[..., None]
            for head in scores[0]
        }
    return results


def geometric_mean(losses: np.ndarray) -> tuple[float, float]:
    """Over the cells' means, with a standard error by the delta method. Seeds come first."""
    cells = losses.reshape(len(losses), -1)
    value = float(np.exp(np.log(cells.mean(0)).mean()))
    by_seed = (cells / cells.mean(0)).mean(1)
    return value, value * float(by_seed.std(ddof=1)) / len(losses) ** 0.5


def best_head(heads: dict[str, np.ndarray]) -> str:
    return min(heads, key=lambda head: geometric_mean(heads[head][..., 0])[0])


def print_table(header: list[str], rows: list[tuple[str, list[np.ndarray]]], digits: int) -> None:
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for name, cells in rows:
        texts = ["{1:.{0}f} ± {2:.{0}f}".format(digits, *geometric_mean(cell)) for cell in cells]
        print(f"| {name} | " + " | ".join(texts) + " |")
    print()


def report_tables(tasks: list[Task], results: Results) -> None:
    held = np.array([task.name in HELD_OUT for task in tasks])
    budgets = [f"k = {multiple}d" for multiple in TABLE_MULTIPLES]
    rows = []
    for method, heads in results.items():
        losses = heads[head := best_head(heads)][..., 0]
        parts = [losses, losses[:, ~held], losses[:, held], *np.moveaxis(losses, 2, 0)]
        rows.append((f"{method} ({head})", parts))
    print_table(["Method (head)", "All", "Tuning", "Held out", *budgets], rows, 2)
    ours = next(iter(results["quadrature"].values()))[..., 0]
    rows = [
        (task.name + " (held out)" * bool(held[i]), [*ours[:, i].T, ours[:, i]])
        for i, task in enumerate(tasks)
    ]
    print_table(["Table", *budgets, "Geometric mean"], rows, 2)


def report_embeddings(tasks: list[Task], results: Results) -> None:
    shown = [(method, best_head(heads)) for method, heads in results.items()]
    shown = list(dict.fromkeys([shown[0], ("quadrature", PLAIN_HEAD), *shown]))
    rows = []
    for method, head in shown:
        losses = results[method][head]
        parts = [losses[..., 0], losses[..., 1], *np.moveaxis(losses[..., 0], 1, 0)]
        rows.append((f"{method} ({head})", parts))
    header = ["Method (head)", "All rows", "Unlabelled rows", *(task.name for task in tasks)]
    print_table(header, rows, 3)
    rows = [
        (method, list(np.moveaxis(heads[best_head(heads)][..., 0], 2, 0)))
        for method, heads in results.items()
    ]
    print_table(["Method", *(f"{budget} labels" for budget in EMBEDDING_BUDGETS)], rows, 3)


def plot(tables: Results, embeddings: Results, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    panels = [
        (left, tables, np.array(TABLE_MULTIPLES), 1 / (np.array(TABLE_MULTIPLES) - 1)),
        (right, embeddings, np.array(EMBEDDING_BUDGETS), 1),
    ]
    for ax, results, budgets, units in panels:
        for (method, heads), colour in zip(results.items(), COLOURS, strict=True):
            losses = np.moveaxis(heads[best_head(heads)][..., 0], 2, 0)
            means, errors = np.array([geometric_mean(part) for part in losses]).T * units
            width = 2.6 if method == "quadrature" else 1.2
            ax.errorbar(budgets, means, errors, color=colour, lw=width, marker=".", label=method)
        ax.set(xscale="log", yscale="log")
        ax.minorticks_off()
        ax.set_xticks(budgets, map(str, budgets))
        ax.spines[["top", "right"]].set_visible(False)
    for ax, ticks in ((left, (0.03, 0.1, 0.3, 1, 3)), (right, (0.2, 0.3, 0.5, 1))):
        ax.set_yticks(ticks, map(str, ticks))
    left.set(title="12 tables", xlabel="Labels per dimension", ylabel="Excess loss")
    right.set(title="2 sets of text embeddings", xlabel="Labels")
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the data folder")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--reuse", action="store_true", help="keep our own methods' last results")
    parser.add_argument("--plot", help="where to write the plot")
    options = parser.parse_args()
    tasks = load_tasks(options.folder)
    results = []
    for is_table, report in ((True, report_tables), (False, report_embeddings)):
        suite = [task for task in tasks if task.is_table == is_table]
        results.append(collect(suite, options.seeds, options.reuse))
        report(suite, results[-1])
    if options.plot:
        plot(*results, options.plot)


if __name__ == "__main__":
    main()
