"""The public regression data behind the benchmarks.

docs/figures/labels.md credits the sources and names the files that the data folder holds.
"""

import csv
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlvs._storage import replacing

Dataset = tuple[Tensor, Tensor]

TARGET_FIRST = ("abalone", "ccpp", "cpusmall", "mg", "space_ga")
TARGET_LAST = ("concrete", "elevators", "parkinsons", "pol", "protein", "skillcraft")
TABLES = tuple(sorted((*TARGET_FIRST, *TARGET_LAST, "california")))
# Every third table in alphabetical order. No constant of any method may be tuned on these.
HELD_OUT = TABLES[::3]

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
OUTPUTS = Path(__file__).resolve().parent.parent / "outputs"


def load_tables(folder: str | Path) -> dict[str, Dataset]:
    """Return the twelve tables as float64 ``(features, targets)``, unscaled."""
    return {name: load_table(folder, name) for name in TABLES}


def load_table(folder: str | Path, name: str) -> Dataset:
    """Return one of ``TABLES``. California loses its incomplete rows and is one-hot coded."""
    if name == "california":
        frame = pd.read_csv(Path(folder) / "california.csv").dropna()
        targets = frame.pop("median_house_value")
        features = pd.get_dummies(frame)
    else:
        file = f"{name}.csv" if name in TARGET_FIRST else f"{name}.csv.gz"
        features = pd.read_csv(Path(folder) / file, header=None)
        targets = features.pop(features.columns[0 if name in TARGET_FIRST else -1])
    return (
        torch.tensor(np.ascontiguousarray(features.to_numpy(np.float64))),
        torch.tensor(targets.to_numpy(np.float64)),
    )


def load_embeddings(folder: str | Path) -> dict[str, Dataset]:
    """Return rated words and rated sentences: float32 embeddings, float64 ratings.

    The first call downloads the encoder and takes a minute or two. Later ones read ``outputs/``.
    """
    lexicon = resources.files("vaderSentiment") / "vader_lexicon.txt"
    sources = {
        "words": (Path(str(lexicon)), 0),
        "sentences": (Path(folder) / "rated-sentences.tsv", 2),
    }
    datasets = {}
    for name, (path, text_column) in sources.items():
        with path.open(encoding="utf-8", newline="") as file:
            records = list(csv.reader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
        cache = OUTPUTS / f"embeddings-{name}.npy"
        if not cache.exists():
            embeddings = embed([record[text_column] for record in records])
            OUTPUTS.mkdir(exist_ok=True)
            with replacing(cache) as scratch:
                np.save(scratch, embeddings.numpy())
        ratings = torch.tensor([float(record[1]) for record in records], dtype=torch.float64)
        datasets[name] = (torch.from_numpy(np.load(cache)), ratings)
    return datasets


@torch.no_grad()
def embed(texts: list[str], batch_size: int = 128) -> Tensor:
    """Return unit-length means of the encoder's token embeddings."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(ENCODER), AutoModel.from_pretrained(ENCODER)
    embeddings = torch.empty(len(texts), model.config.hidden_size)
    # Batches of similar length waste little on padding.
    order = torch.tensor([len(ids) for ids in tokenizer(texts).input_ids]).argsort(stable=True)
    for rows in order.split(batch_size):
        batch = tokenizer(
            [texts[row] for row in rows], padding=True, truncation=True, return_tensors="pt"
        )
        tokens = model(**batch).last_hidden_state * batch.attention_mask[..., None]
        embeddings[rows] = torch.nn.functional.normalize(tokens.sum(1))
    return embeddings
