"""Small made-up labelling jobs."""

import torch

from torchlvs import ActiveClassifier, ActiveRegressor


def clusters(size=400, width=40, count=4, spread=0.6):
    """Embeddings around a few centres, and each row's centre."""
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(count, width, generator=generator)
    classes = torch.arange(size) % count
    return centres[classes] + spread * torch.randn(size, width, generator=generator), classes


def job(learner_class, kind, size=400):
    """Features of that kind, and labels for that learner."""
    features, classes = clusters(size, 40 if kind == "embeddings" else 5)
    numbers = (features[:, 0] + classes).double()
    if kind == "table":
        features = features * torch.tensor([1e-3, 1, 10, 1e4, 1]) + 5
    return features, {ActiveClassifier: classes, ActiveRegressor: numbers}[learner_class]


def label(learner, labels, *counts):
    for count in counts:
        rows = learner.query(count)
        learner.teach(rows, labels[rows])
    return learner
