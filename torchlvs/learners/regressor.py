"""A labelling job whose labels are numbers."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs.checks import check_integer
from torchlvs.diagnostics.report import Report, report_numbers
from torchlvs.learners.head import LearnedHead, head_of
from torchlvs.learners.labels import as_numbers, check_same_shape
from torchlvs.learners.predictor import Fit, Predictor
from torchlvs.linalg.sample import standardising
from torchlvs.methods import quadrature
from torchlvs.methods.coverage import cover_pool
from torchlvs.methods.parts.remaining import NO_ROWS, remaining_rows
from torchlvs.methods.parts.request import Request

# How far the reported error strays because the rows were chosen, as a relative standard error.
DOUBT = 0.05
# Predictions should resolve this share of the labels' spread.
_FINEST_STEP = 0.05


class ActiveRegressor(Predictor):
    """Asks for the rows worth labelling with numbers, and predicts the others.

    Args:
        features_or_pool: Embeddings or a raw numeric table, of any kind that `Pool` takes,
            or a pool. They are neither copied nor changed.
        seed: The same seed and labels give the same rows. `None` takes one from torch.
        kind: `"embeddings"` or `"table"`. By default, many dense columns of one unit are
            embeddings, and anything else is a table, whose columns are standardised.

    Examples:
        >>> features = torch.randn(2000, 3)
        >>> learner = ActiveRegressor(features, seed=0)
        >>> rows = learner.query(20)
        >>> learner.teach(rows, 5 * features[rows, 0])
        >>> learner.predict(torch.tensor([[1.0, 0.0, 0.0]])).round()
        tensor([5.])
    """

    _task, _has_classes = "numbers", False

    def predict(self, features: Any) -> Tensor:
        """Shape `(n,)`, or `(n, outputs)` if the labels were lists. Where the features are."""
        outputs = self.head.predict(features)
        return outputs if isinstance(next(iter(self._labels.values())), list) else outputs[:, 0]

    def report(self, output: int | None = None) -> Report:
        """Judge the model by predicting each label from the others.

        Args:
            output: Which of several outputs to judge. By default, all together.
        """
        if not self._labels:
            return report_numbers(self.labeled.numpy(), np.empty(0), np.empty(0))
        fit, columns = self._fit(), slice(None)
        if output is not None:
            if check_integer(output, "output", 0) >= len(fit.scale):
                raise ValueError(f"output={output} is too large. Pass 0 to {len(fit.scale) - 1}.")
            columns = slice(output, output + 1)
        labels = np.array([self._labels[row] for row in fit.rows.tolist()]).reshape(
            len(fit.rows), -1
        )
        weights, distinct = np.zeros(len(labels)), fit.distinct
        # Quadrature seeks out extreme rows, which stand for few others.
        is_table = self.kind == "table"
        weights[distinct] = self._survey().cell_sizes(fit.rows[distinct]) if is_table else 1
        unit = float(fit.scale[columns].max()) or 1.0
        curve = {}
        for count, repeats in self._with_fewer_labels():
            misses = np.array([fit.in_own_unit(repeat) - labels for repeat in repeats]) / unit
            losses = np.square(misses[..., columns]).mean((0, 2))
            curve[count] = unit * float(np.average(losses, weights=weights)) ** 0.5
        left_out = fit.in_own_unit(fit.solution.left_out)[:, columns]
        return report_numbers(fit.rows, labels[:, columns], left_out, weights, curve, doubt=DOUBT)

    def _choose(self, count: int) -> np.ndarray:
        if self.kind == "embeddings":
            return cover_pool(self._survey(), count, self._unavailable())
        known = np.sort(np.array([*self._labels, *self._pending], dtype=np.int64))
        pool = remaining_rows(self._pool(), lambda *_: None, sorted(self._skipped) or None)
        known, budget = pool.inward(known), len(known) + count
        ridge = pool.factors.auto_ridge(budget)
        request = Request(pool.factors, budget, ridge, self.seed, known, NO_ROWS, {})
        rows = quadrature.draw(request, embedded=False).rows
        return pool.outward(rows[~np.isin(rows, known)])

    def _check_labels(self, labels: Any) -> list[Any]:
        return as_numbers(labels)

    def _check_consistent(self, labels: dict[int, Any]) -> None:
        check_same_shape(labels)

    def _standardised(self, labels: list[Any]) -> tuple[Tensor, Tensor, Tensor]:
        targets = torch.from_numpy(np.array(labels).reshape(len(labels), -1))
        centre, scale = standardising(targets, each_column=True)
        return (targets - centre) * scale, (1 / scale).where(scale > 0, 0), centre

    def _head_of(self, fit: Fit) -> LearnedHead:
        head = head_of(self._survey().geometry, fit.solution, fit.scale, fit.shift)
        limits = torch.finfo(head.constant.dtype)
        step = (limits.eps * fit.shift.abs()).clamp(min=limits.tiny)
        if ((fit.scale > 0) & (step > _FINEST_STEP * fit.scale)).any():
            warnings.warn(
                f"The labels differ by too little for predictions in {head.constant.dtype}, which "
                "round those differences away. Teach them without their offset and in a unit near "
                "their spread, or build the learner on float64 features.",
                stacklevel=4,
            )
        return head
