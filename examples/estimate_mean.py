"""How positive is a word list on average? Buy a few hundred ratings, and get the mean's interval.

The words and their ratings are the VADER lexicon (Hutto and Gilbert, 2014). The first run
downloads the encoder, about 90 MB.
"""

import argparse
from importlib import resources
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchlvs import MeanEstimator
from torchlvs.embed import embed_texts


def load(limit: int | None) -> tuple[list[str], np.ndarray]:
    lexicon = (resources.files("vaderSentiment") / "vader_lexicon.txt").read_text("utf-8")
    records = [line.split("\t") for line in lexicon.splitlines() if line]
    records = records[:: max(1, len(records) // (limit or len(records)))][:limit]
    return [word for word, *_ in records], np.array([float(record[1]) for record in records])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--words", type=int, help="use only this many")
    parser.add_argument("--rounds", type=int, nargs="+", default=[50, 50, 100, 100, 100])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("outputs/mean.png"))
    options = parser.parse_args()

    words, ratings = load(options.words)
    estimator = MeanEstimator(embed_texts(words, options.encoder), seed=options.seed)
    estimates = []
    for count in options.rounds:
        rows = estimator.query(count).numpy()
        estimator.teach(rows, ratings[rows])  # only these ratings are read
        estimates.append(estimator.estimate())
        print(estimates[-1])
    print(f"With all {len(words):,} ratings: {ratings.mean():.3f}")

    bought, means, lows, highs = np.array(
        [(e.num_labels, e.mean, e.low, e.high) for e in estimates]
    ).T
    counts = np.linspace(bought[0], bought[-1], 100)
    reach = 1.96 * ratings.std() * np.sqrt(1 / counts - 1 / len(words))
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    band = ratings.mean() - reach, ratings.mean() + reach
    axes.fill_between(counts, *band, color="0.9", label="95% of random samples")
    axes.axhline(ratings.mean(), color="grey", linestyle="--", label="true mean")
    bars = [means - lows, highs - means]
    axes.errorbar(bought, means, bars, fmt="o", capsize=4, label="estimate and 95% interval")
    axes.set(xlabel="ratings bought", ylabel="mean rating", title="Valence of words")
    axes.legend()
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.plot, dpi=110)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
