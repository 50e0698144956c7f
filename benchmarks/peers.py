"""Other libraries' ways of choosing rows, behind one signature.

Each takes ``(features, budget, seed)`` and returns distinct row indices. Standardise tables first.
"""

from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.datasets import OUTPUTS
from torchlvs.storage import replacing

GREEDY_SAMPLING_ROWS = 2000


def bmdal(features: Tensor, budget: int, seed: int, *, method: str, noise: float = 0.0) -> Tensor:
    """Run a method of bmdal_reg with its linear kernel.

    The library wants a labelled row to start from, so the seed picks one and the budget counts it.
    """
    from bmdal_reg.bmdal.algorithms import select_batch
    from bmdal_reg.bmdal.feature_data import TensorFeatureData

    if method != "lcmd":
        # These two model the fit, so they need its constant term. They get rows of unit mean
        # square, which is the scale that their noise level refers to.
        features = features / features.square().sum(1).mean().sqrt()
        features = torch.cat([features, torch.ones_like(features[:, :1])], dim=1)
    order = torch.randperm(len(features), generator=torch.Generator().manual_seed(seed))
    start, rest = order[:1], order[1:]
    # bmdal_reg 3.0 spells infinity in a way that NumPy 2 dropped.
    with mock.patch.dict(np.__dict__, Inf=np.inf):
        chosen, _ = select_batch(
            batch_size=budget - 1,
            models=[torch.nn.Identity()],
            data={
                "train": TensorFeatureData(features[start]),
                "pool": TensorFeatureData(features[rest]),
            },
            y_train=None,
            base_kernel="linear",
            kernel_transforms=[("train", [noise])] if noise else [],
            selection_method=method,
            maxdet_sigma=noise,
            bait_sigma=noise,
            allow_maxdet_fs=True,
            overselection_factor=1.0,
            verbosity=0,
        )
    return torch.cat([start, rest[chosen]])


def lcmd(features: Tensor, budget: int, seed: int) -> Tensor:
    """Largest cluster, maximum distance (Holzmüller et al.)."""
    return bmdal(features, budget, seed, method="lcmd")


def k_means(features: Tensor, budget: int, seed: int) -> Tensor:
    """The row nearest to each centre of scikit-learn's k-means."""
    from sklearn.cluster import KMeans

    model = KMeans(budget, n_init=1, max_iter=30, random_state=seed)
    distances = model.fit_transform(features.float().numpy()).T.copy()
    rows: list[int] = []
    for to_centre in distances:
        to_centre[rows] = np.inf
        rows.append(int(to_centre.argmin()))
    return torch.tensor(rows)


def greedy_sampling(features: Tensor, budget: int, seed: int) -> Tensor:
    """GSx, the regression strategy of scikit-activeml that needs no labels.

    It forms an n × n matrix, so it sees a random part of the pool.
    """
    from skactiveml.pool import GreedySamplingX

    order = torch.randperm(len(features), generator=torch.Generator().manual_seed(seed))
    part = order[: max(GREEDY_SAMPLING_ROWS, 2 * budget)]
    strategy = GreedySamplingX(random_state=seed)
    chosen = strategy.query(features[part].numpy(), np.full(len(part), np.nan), batch_size=budget)
    return part[chosen]


PEERS: dict[str, Callable[[Tensor, int, int], Tensor]] = {
    "k-means": k_means,
    "LCMD": lcmd,
    "BAIT": partial(bmdal, method="bait", noise=0.3),
    "MaxDet": partial(bmdal, method="maxdet", noise=0.3),
    "GSx": greedy_sampling,
}
# These add one row at a time, so the start of a long run is the run of a smaller budget.
NESTED = ("LCMD", "BAIT", "MaxDet", "GSx")


def cached_rows(peer: str, dataset: str, features: Tensor, budget: int, seed: int) -> Tensor:
    """Run one of ``PEERS``, or read the rows of an earlier run from ``outputs/peers``."""
    cache = OUTPUTS / "peers" / f"{dataset}-{peer}-{budget}-{seed}.npy"
    if not cache.exists():
        rows = PEERS[peer](features, budget, seed)
        cache.parent.mkdir(parents=True, exist_ok=True)
        with replacing(cache) as scratch:
            np.save(scratch, rows.numpy())
    return torch.from_numpy(np.load(cache))
