"""Control variates: a tuned ridge's predictions for sampled rows, which cannot bias the mean."""

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import HOST
from torchlvs.heads.ridge import RidgeHead

# The fewest labels that are worth a model of their own.
_FEWEST_LABELS = 20
_FOLDS = 5


def held_out_guesses(features: Tensor, labels: np.ndarray) -> np.ndarray:
    """For the rows after the labelled ones, whose labels must owe nothing to those rows' draw."""
    if len(labels) < _FEWEST_LABELS:
        return np.zeros((len(features) - len(labels), labels.shape[1]))
    return _guess(features[: len(labels)], labels, features[len(labels) :])


def cross_fitted_guesses(
    features: Tensor, labels: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """For the last `count` rows, each fold from all other rows whose labels are not NaN."""
    guesses, is_labelled = np.zeros_like(labels), ~np.isnan(labels[:, 0])
    start = len(labels) - count
    if len(labels) >= _FEWEST_LABELS:
        for fold in np.array_split(start + rng.permutation(count), min(count, _FOLDS)):
            others = np.setdiff1d(np.flatnonzero(is_labelled), fold)
            if 2 * len(others) >= _FEWEST_LABELS:
                guesses[fold] = _guess(features[others], labels[others], features[fold])
    return guesses[start:]


def _guess(features: Tensor, labels: np.ndarray, targets: Tensor) -> np.ndarray:
    """Without the intercept, so that centred rows get centred guesses."""
    head = RidgeHead(features.shape[1], labels.shape[1], device=HOST, dtype=torch.float64)
    return (targets @ head.fit(features, labels).weight.T).numpy()
