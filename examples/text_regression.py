"""Predict how positive a word is from a few hundred ratings, beside random rows.

The words and their ratings are the VADER lexicon (Hutto and Gilbert, 2014). The first run
downloads the encoder, about 90 MB.
"""

import argparse
from importlib import resources
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlvs import ActiveRegressor, RidgeHead, plots
from torchlvs.embed import embed_texts


def load(limit: int | None) -> tuple[list[str], Tensor]:
    lexicon = (resources.files("vaderSentiment") / "vader_lexicon.txt").read_text("utf-8")
    records = [line.split("\t") for line in lexicon.splitlines() if line]
    records = [records[row] for row in torch.randperm(len(records))[:limit]]
    return [word for word, *_ in records], torch.tensor([float(record[1]) for record in records])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--words", type=int, help="use only this many")
    parser.add_argument("--budgets", type=int, nargs="+", default=[50, 100, 200, 400, 800])
    parser.add_argument("--draws", type=int, default=5, help="of random rows")
    parser.add_argument("--plot", type=Path, default=Path("outputs/words.png"))
    options = parser.parse_args()

    torch.manual_seed(0)
    words, all_ratings = load(options.words)
    cut = [len(words) // 4]  # the first quarter is kept out of the pool, to test on
    unseen, pool = embed_texts(words, options.encoder).tensor_split(cut)
    unseen_ratings, ratings = all_ratings.tensor_split(cut)

    def error_of(predicted: Tensor) -> float:
        return float((predicted.flatten() - unseen_ratings).square().mean().sqrt())

    def ridge_error(count: int) -> float:
        rows = torch.randperm(len(pool))[:count]
        return error_of(RidgeHead(pool.shape[1]).fit(pool[rows], ratings[rows])(unseen))

    learner, ours, random = ActiveRegressor(pool, seed=0), [], []
    print("Root mean squared error on unseen words\n\nratings  learner  random rows")
    for budget in options.budgets:
        rows = learner.query(budget - len(learner.labeled))
        learner.teach(rows, ratings[rows])  # the only ratings that the learner sees
        ours.append(error_of(learner.predict(unseen)))
        random.append(sum(ridge_error(budget) for _ in range(options.draws)) / options.draws)
        print(f"{budget:7} {ours[-1]:8.3f} {random[-1]:12.3f}")
    print(f"\n{learner.report()}")

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    curves, where = figure.subplots(1, 2)
    curves.semilogx(options.budgets, ours, "o-", label="ActiveRegressor")
    curves.semilogx(options.budgets, random, "o-", label="random rows, ridge")
    curves.axhline(ridge_error(len(pool)), color="grey", ls="--", label="all ratings, ridge")
    curves.set_xticks(options.budgets, map(str, options.budgets))
    curves.set_xticks([], minor=True)
    curves.set(title="Valence of unseen words", xlabel="Ratings", ylabel="Root mean squared error")
    curves.spines[["top", "right"]].set_visible(False)
    curves.legend(frameon=False)
    plots.pool_map(learner, ax=where)
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.plot, dpi=100)
    print(f"\nSaved {options.plot}")


if __name__ == "__main__":
    main()
