"""The baseline for classes: scikit-learn's logistic fit, at the penalty that suits it best."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from benchmarks.embeddings import Job

INVERSE_PENALTIES = (1.0, 4.0, 20.0, 300.0)


@dataclass
class Logistic:
    """Fits on rows that are centred on the pool and of unit length."""

    job: Job

    @cached_property
    def features(self) -> np.ndarray:
        return self._prepared(self.job.features)

    @cached_property
    def labels(self) -> np.ndarray:
        return self.job.labels.numpy()

    def fit(self, rows: Sequence[int], inverse_penalty: float) -> LogisticRegression:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", "The number of unique classes")
            # The tolerance is on the mean loss's gradient, which a weak penalty keeps small.
            model = LogisticRegression(C=inverse_penalty, tol=min(1e-4, 1e-2 / inverse_penalty))
            return model.fit(self.features[rows], self.labels[rows])

    def best_error(self, draws: Sequence[Sequence[int]]) -> float:
        """The mean error over the draws, at the penalty that is best on the unseen rows."""
        unseen, truth = self._prepared(self.job.unseen_features), self.job.unseen_labels.numpy()
        return min(
            float(np.mean([self.fit(rows, c).predict(unseen) != truth for rows in draws]))
            for c in INVERSE_PENALTIES
        )

    def _prepared(self, features: torch.Tensor) -> np.ndarray:
        return torch.nn.functional.normalize(features - self.job.features.mean(0)).numpy()
