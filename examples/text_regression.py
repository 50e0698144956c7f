"""Predict how positive a word is from a few hundred ratings: embed, choose, fit, plot.

The words and their ratings are the VADER lexicon (Hutto and Gilbert, 2014). The first run
downloads the encoder, about 90 MB.
"""

import argparse
from importlib import resources
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

from torchlvs import Pool, RidgeHead, select


def load(limit: int | None) -> tuple[list[str], Tensor]:
    lexicon = (resources.files("vaderSentiment") / "vader_lexicon.txt").read_text("utf-8")
    records = [line.split("\t") for line in lexicon.splitlines() if line]
    records = records[:: max(1, len(records) // (limit or len(records)))][:limit]
    return [word for word, *_ in records], torch.tensor([float(record[1]) for record in records])


@torch.no_grad()
def embed(words: list[str], encoder: str) -> Tensor:
    tokenizer, model = AutoTokenizer.from_pretrained(encoder), AutoModel.from_pretrained(encoder)
    sums = []
    for start in range(0, len(words), 128):
        tokens = tokenizer(words[start : start + 128], padding=True, return_tensors="pt")
        sums.append((model(**tokens).last_hidden_state * tokens.attention_mask[..., None]).sum(1))
    return torch.nn.functional.normalize(torch.cat(sums))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--words", type=int, help="use only this many")
    parser.add_argument("--budgets", type=int, nargs="+", default=[50, 100, 200, 400, 800])
    parser.add_argument("--methods", nargs="+", default=["quadrature", "leveraged", "uniform"])
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--plot", type=Path, default=Path("outputs/words.png"))
    options = parser.parse_args()

    words, ratings = load(options.words)
    embeddings = embed(words, options.encoder)
    pool, head = Pool(embeddings), RidgeHead(embeddings.shape[1])

    def error_with(rows: Tensor, weights: Tensor | None = None) -> float:
        head.fit(embeddings[rows], ratings[rows], weights)  # only these ratings are read
        return float((head(embeddings)[:, 0] - ratings).square().mean())

    floor = error_with(torch.arange(len(words)))
    print(f"{pool}\nMean squared error on all words, which is {floor:.3f} with every rating:\n")
    print(f"{'ratings':12}" + "".join(f"{budget:8}" for budget in options.budgets))
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for method in options.methods:
        errors = []
        for budget in options.budgets:
            draws = [select(pool, budget, method=method, seed=s) for s in range(options.draws)]
            errors.append(sum(error_with(d.indices, d.weights) for d in draws) / len(draws))
        print(f"{method:12}" + "".join(f"{error:8.3f}" for error in errors))
        axes.semilogx(options.budgets, errors, "o-", label=method)

    axes.axhline(floor, color="grey", linestyle="--", label=f"all {len(words):,} ratings")
    axes.set_xticks(options.budgets, map(str, options.budgets))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="ratings bought", ylabel="mean squared error")
    axes.set_title(f"Valence of words: mean of {options.draws} draws", fontsize=11)
    axes.legend()
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.plot, dpi=110)
    print(f"\nSaved {options.plot}")


if __name__ == "__main__":
    main()
