"""Sort texts into classes from a few rounds of labels, beside random rows.

By default the texts are the words of the VADER lexicon (Hutto and Gilbert, 2014), and the class is
whether people rated a word negative or positive. The first run downloads the encoder, about 90 MB.
"""

import argparse
import csv
from importlib import resources
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from torchlvs import ActiveClassifier, LogisticHead, plots
from torchlvs.embed import embed_texts


def load(path: Path | None) -> list[tuple[str, str]]:
    """Pairs of a text and its class."""
    if path is None:
        lexicon = (resources.files("vaderSentiment") / "vader_lexicon.txt").read_text("utf-8")
        records = (line.split("\t") for line in lexicon.splitlines() if line)
        return [(r[0], "positive" if float(r[1]) > 0 else "negative") for r in records]
    with path.open(encoding="utf-8-sig", newline="") as file:
        table = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        if not {"text", "label"} <= set(table.fieldnames or ()):
            raise SystemExit(f"{path} needs the tab-separated columns text and label.")
        return [(row["text"], row["label"]) for row in table]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help="a TSV file with the columns text and label")
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--texts", type=int, help="use only this many")
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--per-round", type=int, default=25)
    parser.add_argument("--draws", type=int, default=5, help="of random rows")
    parser.add_argument("--plot", type=Path, default=Path("outputs/classes.png"))
    options = parser.parse_args()

    torch.manual_seed(0)
    pairs = load(options.file)
    texts, names = zip(
        *(pairs[r] for r in torch.randperm(len(pairs))[: options.texts]), strict=True
    )
    cut = [len(texts) // 4]  # the first quarter is kept out of the pool, to test on
    unseen, pool = embed_texts(texts, options.encoder).tensor_split(cut)
    unseen_labels, labels = np.split(np.array(names), cut)
    classes, codes = np.unique(labels, return_inverse=True)

    def random_accuracy(count: int) -> float:
        rows = torch.randperm(len(pool))[:count].numpy()
        head = LogisticHead(pool.shape[1], len(classes)).fit(pool[rows], codes[rows])
        return np.mean(classes[head(unseen).argmax(1).numpy()] == unseen_labels)

    learner, ours, random = ActiveClassifier(pool, seed=0), [], []
    budgets = [options.per_round * (number + 1) for number in range(options.rounds)]
    print("Accuracy on unseen texts\n\nlabels  learner  random rows")
    for budget in budgets:
        rows = learner.query(options.per_round).numpy()
        learner.teach(rows, labels[rows])  # the only labels that the learner sees
        ours.append(np.mean(learner.predict(unseen) == unseen_labels))
        random.append(np.mean([random_accuracy(budget) for _ in range(options.draws)]))
        print(f"{budget:6} {ours[-1]:8.1%} {random[-1]:12.1%}")
    report = learner.report()
    print(f"\n{report.describe({row: repr(texts[cut[0] + row]) for row in report.suspects})}")

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    curves, where = figure.subplots(1, 2)
    curves.plot(budgets, ours, "o-", label="ActiveClassifier")
    curves.plot(budgets, random, "o-", label="random rows, logistic")
    curves.yaxis.set_major_formatter("{x:.0%}")
    curves.set(title="Unseen texts", xlabel="Labels", ylabel="Accuracy")
    curves.spines[["top", "right"]].set_visible(False)
    curves.legend(frameon=False)
    plots.pool_map(learner, ax=where)
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.plot, dpi=100)
    print(f"\nSaved {options.plot}")


if __name__ == "__main__":
    main()
