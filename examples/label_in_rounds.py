"""Buy the prices of diamonds in rounds, until the fit is nearly as good as with all 53,940.

Run ``python examples/label_in_rounds.py``. It needs the extra ``examples``, for the data.
"""

import argparse
import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from plotnine.data import diamonds

from torchlvs import Assessment, Pool, Selection, assess, plan, select


def label_in_rounds(
    pool: Pool, ask: Callable[[np.ndarray], np.ndarray], target: float, seed: int
) -> Iterator[tuple[Selection, Assessment]]:
    """Yield each round's result, until the estimated excess loss is at most ``target``.

    ``ask(rows)`` returns those rows' labels, and is never asked about a row twice.
    """
    # Error bars need five labels per dimension, so stopping any sooner would be a guess.
    budget = max(5 * pool.rank, plan(pool, excess_loss=target).budget // 2)
    selection = select(pool, min(budget, len(pool)), seed=seed)
    labels = ask(selection.indices.numpy())
    while True:
        report = assess(pool, selection, labels)
        yield selection, report
        if report.reliable and report.excess_loss <= target:
            return
        selection = select(pool, min(math.ceil(1.3 * len(selection)), len(pool)), extend=selection)
        # Earlier rows keep their places, so the new ones are at the end.
        labels = np.concatenate([labels, ask(selection.indices[len(labels) :].numpy())])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=0.05, help="the excess loss to stop at")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)

    features = pd.get_dummies(diamonds.drop(columns="price")).to_numpy(float)
    prices = diamonds["price"].to_numpy(float)
    pool = Pool(features)
    print(plan(pool, excess_loss=options.target), end="\n\n")

    # Only this demonstration has every label, to show how good the estimates are.
    best = np.linalg.lstsq(features, prices, rcond=1e-10)[0]
    best_loss = np.sum((features @ best - prices) ** 2)
    print("labels  estimated  actual")
    for selection, report in label_in_rounds(pool, prices.take, options.target, options.seed):
        predictions = features @ report.coefficients.numpy() + report.intercept.item()
        actual = np.sum((predictions - prices) ** 2) / best_loss - 1
        print(f"{len(selection):6}  {report.excess_loss:9.3f}  {actual:6.3f}")


if __name__ == "__main__":
    main()
