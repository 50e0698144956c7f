"""Time RidgeHead.fit against scikit-learn's Ridge and RidgeCV, and compare their errors.

    python -m benchmarks.heads [--rounds N] [--embeddings FILE.npy]

Errors are relative to a float64 SVD. Rows have no weights, which is where scikit-learn is quickest.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import torch
from sklearn.linear_model import Ridge, RidgeCV

from benchmarks.speed.timing import race
from benchmarks.tables import print_table
from torchlvs import RidgeHead

CASES = [(2000, 384, 1.0), (25_600, 768, 1.0), (200, 384, "auto")]


def compare(features: np.ndarray, ridge: float | str, rounds: int) -> list[str]:
    rng, (count, width) = np.random.default_rng(0), features.shape
    targets = features @ rng.standard_normal(width) / features.std() + rng.normal(0, 10, count)
    targets = targets.astype(features.dtype)
    head = RidgeHead(width, ridge=ridge, dtype=torch.from_numpy(features).dtype)
    peer = RidgeCV(np.logspace(-3, 5, 20)) if ridge == "auto" else Ridge(ridge)
    ours, theirs = race(
        torch.device("cpu"),
        rounds,
        lambda: head.fit(features, targets),
        lambda: peer.fit(features, targets),
    )
    errors = ["", ""]
    if ridge != "auto" and count <= 2000:
        exact = Ridge(ridge, solver="svd").fit(*map(np.float64, (features, targets))).coef_
        errors = [
            f"{np.linalg.norm(found - exact) / np.linalg.norm(exact):.0e}"
            for found in (head.weight[0].numpy(), peer.coef_)
        ]
    return [f"{ours * 1e3:.1f}", f"{theirs * 1e3:.1f}", f"{ours / theirs:.2f}", *errors]


def rows(rounds: int, embeddings: str | None) -> Iterator[list[object]]:
    for count, width, ridge in CASES:
        gaussian = np.random.default_rng(1).standard_normal((count, width))
        kinds = {"float32": gaussian.astype(np.float32), "float64": gaussian}
        if embeddings and (stored := np.load(embeddings, mmap_mode="r")).shape[1] == width:
            kinds["embeddings"] = np.array(stored[:count], np.float32)
        for kind, features in kinds.items():
            yield [f"{len(features):,} × {width}", kind, ridge, *compare(features, ridge, rounds)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--embeddings", help="real rows to time as well, where the width fits")
    header = ["Rows", "Kind", "Ridge", "Ours, ms", "Theirs, ms", "Ratio", "Our error", "Theirs"]
    print_table(header, rows(**vars(parser.parse_args())))
