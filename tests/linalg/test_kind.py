import numpy as np
import pytest

from torchlvs.linalg.kind import is_embedding
from torchlvs.pool import factors_of

RNG = np.random.default_rng(0)


def embedding(width, size=400):
    """Clustered unit rows, with an offset and a spectrum that decays."""
    latent = RNG.standard_normal((20, width))[RNG.integers(20, size=size)]
    latent = (latent + RNG.standard_normal((size, width))) / np.arange(1, width + 1) ** 0.5
    rows = latent @ RNG.standard_normal((width, width)) + RNG.standard_normal(width)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def one_hot(levels, count):
    return np.hstack([np.eye(levels)[RNG.integers(levels, size=400)] for _ in range(count)])


EMBEDDINGS = {
    "narrow": embedding(32),
    "wide": embedding(160),
    "fewer rows than columns": embedding(160, size=40),
    "huge": embedding(64) * 1e200,
    "a few wide columns": embedding(64) * np.r_[10, 10, np.ones(62)],
    "half the rows alike": embedding(64)[np.r_[:200, [0] * 200]],
    "junk rows": np.r_[embedding(64), RNG.standard_normal((3, 64)) / 8],
    "int8": (embedding(64) * 250).clip(-127, 127).astype(np.int8),
    "signs": np.sign(RNG.standard_normal((400, 160))),
    "rectified": np.maximum(RNG.standard_normal((400, 160)) + 0.3, 0),
}
TABLES = {
    "few columns": embedding(12),
    "unlike units": embedding(160) * 10 ** RNG.uniform(-2, 2, 160),
    "one column in another unit": embedding(160) * np.r_[1e4, np.ones(159)],
    "one wide category": one_hot(150, 1),
    "many small categories": one_hot(4, 40),
    "numbers beside categories": np.c_[3 * embedding(80), one_hot(8, 10)],
    "ratings": RNG.integers(1, 6, (400, 40)),
    "heavy tails": RNG.lognormal(size=(400, 40)),
    "one row": embedding(40, size=1),
    "zeros": np.zeros((50, 40)),
}


@pytest.mark.parametrize("name", [*EMBEDDINGS, *TABLES])
def test_embeddings_are_told_from_tables(name):
    assert is_embedding(factors_of((EMBEDDINGS | TABLES)[name]).rows) == (name in EMBEDDINGS)
