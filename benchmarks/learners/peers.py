"""Other ways to choose rows for classes. Each adds ``count`` rows to those chosen so far."""

import numpy as np
import torch
from skactiveml.classifier import SklearnClassifier
from skactiveml.pool import Badge, MaxHerding, TypiClust, UncertaintySampling
from sklearn.linear_model import LogisticRegression

from benchmarks.learners.logistic import Logistic

# The model that the peers consult between rounds.
_INVERSE_PENALTY = 20.0


def max_herding(data: Logistic, rows: list[int], count: int, seed: int) -> list[int]:
    # The paper's kernel. The library's default of 1/d is nearly flat on rows of unit length.
    strategy = MaxHerding(metric_dict={"gamma": 1.0}, random_state=seed)
    return strategy.query(data.features, _known(data, rows), batch_size=count).tolist()


def typi_clust(data: Logistic, rows: list[int], count: int, seed: int) -> list[int]:
    strategy = TypiClust(k=20, random_state=seed)
    return strategy.query(data.features, _known(data, rows), batch_size=count).tolist()


def badge(data: Logistic, rows: list[int], count: int, seed: int) -> list[int]:
    return _consulting(Badge(random_state=seed), data, rows, count, seed)


def margin(data: Logistic, rows: list[int], count: int, seed: int) -> list[int]:
    strategy = UncertaintySampling("margin_sampling", random_state=seed)
    return _consulting(strategy, data, rows, count, seed)


def u_herding(data: Logistic, rows: list[int], count: int, seed: int) -> list[int]:
    """Uncertainty herding (Bae et al., arXiv 2412.20644), written from its description.

    Coverage is weighted by 1 − (p₁ − p₂) of a model whose temperature is calibrated on a third of
    the labels, and the kernel's squared width is the least squared distance between labelled rows.
    """
    points = torch.from_numpy(data.features)
    distances = (2 - 2 * points @ points.T).clamp_(min=0)
    width, urgency, covered = 1.0, torch.ones(len(points)), torch.zeros(len(points))
    if rows:
        among = distances[rows][:, rows]
        width = float(among[among > 1e-4].min())
        first, second = _calibrated(data, rows, seed).topk(2).values.T
        urgency = 1 - (first - second)
    kernel, added = distances.div_(-width).exp_(), []
    if rows:
        covered = kernel[rows].amax(0)
    bounds = torch.full_like(urgency, torch.inf)
    bounds[rows] = -1
    while len(added) < count:
        # Gains only fall, so the exact best is found once a fresh one leads all bounds.
        leaders = bounds.topk(32).indices
        bounds[leaders] = (kernel[leaders] - covered).relu_() @ urgency
        if (best := int(bounds.argmax())) in leaders:
            added.append(best)
            covered, bounds[best] = covered.maximum(kernel[best]), -1
    return added


def _calibrated(data: Logistic, rows: list[int], seed: int) -> torch.Tensor:
    def logits(taught: np.ndarray) -> tuple[torch.Tensor, np.ndarray]:
        model = data.fit(taught, _INVERSE_PENALTY)
        return torch.from_numpy(model.predict_log_proba(data.features)).float(), model.classes_

    checked, taught = np.split(np.random.default_rng(seed).permutation(rows), [len(rows) // 3])
    scores, classes = logits(taught)
    scores = scores[checked]
    right = torch.from_numpy(classes[scores.argmax(1)] == data.labels[checked]).float()

    def calibration_error(factor: float) -> float:
        confidence = (factor * scores).softmax(1).amax(1)
        return float((5 * confidence).long().bincount(confidence - right).abs().sum())

    return (min((0.5, 1, 2, 4), key=calibration_error) * logits(np.array(rows))[0]).softmax(1)


def _known(data: Logistic, rows: list[int]) -> np.ndarray:
    labels = np.full(len(data.labels), np.nan)
    labels[rows] = data.labels[rows]
    return labels


def _consulting(
    strategy: Badge | UncertaintySampling, data: Logistic, rows: list[int], count: int, seed: int
) -> list[int]:
    if not rows:  # with no model to consult, a clustered start suits them better than a random one
        return typi_clust(data, rows, count, seed)
    model = SklearnClassifier(
        LogisticRegression(C=_INVERSE_PENALTY), classes=np.unique(data.labels[rows])
    )
    chosen = strategy.query(data.features, _known(data, rows), model, batch_size=count)
    return [int(row) for row in chosen]


PEERS = {
    "MaxHerding": max_herding,
    "UHerding": u_herding,
    "TypiClust": typi_clust,
    "Badge": badge,
    "Margin": margin,
}
