"""Importance-weighted regression metrics, which estimate the metric on the whole pool.

Each divides by the sum of the weights, as scikit-learn does with ``sample_weight``. Sampler
weights and selection weights therefore both work, whatever their scale. Until a metric has seen
some weight its value is NaN, as with the metrics of torchmetrics.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torchlvs._checks import as_weights, check_finite, check_integer
from torchlvs.linalg.devices import HOST, device_for

__all__ = ["WeightedMeanAbsoluteError", "WeightedMeanSquaredError", "WeightedR2Score"]


class _WeightedMetric(Metric):
    """Keeps its sums in float64 whatever dtype the model around it is cast to."""

    full_state_update = False
    is_differentiable = True

    def _add_sums(self, name: str, shape: tuple[int, ...], merge: Any = "sum") -> None:
        # Each metric has a name of its own here: a MetricCollection fuses metrics whose states
        # are alike after the first batch, as squared and absolute errors of 0 and 1 would be.
        self.add_state(name, torch.zeros(shape, dtype=torch.float64, device=HOST), merge)
        self.to(self.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        device = fn(torch.zeros((), device=self.device)).device
        return super()._apply(lambda state: state.to(_widest(device)).to(device), *args, **kwargs)


class WeightedMeanSquaredError(_WeightedMetric):
    """Σ wᵢ(ŷᵢ − yᵢ)² / Σ wᵢ, averaged over the outputs.

    Args:
        squared: ``False`` gives the root of it.
        **kwargs: As for ``torchmetrics.Metric``.

    Example:
        >>> metric = WeightedMeanSquaredError()
        >>> metric(torch.tensor([1.0, 2.0]), torch.tensor([1.0, 4.0]), torch.tensor([3.0, 1.0]))
        tensor(1.)
    """

    higher_is_better = False
    squared_error: Tensor

    def __init__(self, *, squared: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.squared = squared
        self._add_sums("squared_error", (2,))

    def update(self, preds: Tensor, target: Tensor, weight: Tensor) -> None:
        """Add a batch: one row of ``preds`` and of ``target`` for each ``weight``."""
        preds, target, weight = _checked(preds, target, weight)
        self.squared_error = self.squared_error + _totals((preds - target).square(), weight)

    def compute(self) -> Tensor:
        """The metric over all batches and ranks."""
        mean = _mean(self.squared_error)
        return mean if self.squared else mean.sqrt()


class WeightedMeanAbsoluteError(_WeightedMetric):
    """Σ wᵢ|ŷᵢ − yᵢ| / Σ wᵢ, averaged over the outputs.

    Args:
        **kwargs: As for ``torchmetrics.Metric``.

    Example:
        >>> metric = WeightedMeanAbsoluteError()
        >>> metric(torch.tensor([1.0, 2.0]), torch.tensor([1.0, 4.0]), torch.tensor([3.0, 1.0]))
        tensor(0.5000)
    """

    higher_is_better = False
    absolute_error: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_sums("absolute_error", (2,))

    def update(self, preds: Tensor, target: Tensor, weight: Tensor) -> None:
        """Add a batch: one row of ``preds`` and of ``target`` for each ``weight``."""
        preds, target, weight = _checked(preds, target, weight)
        self.absolute_error = self.absolute_error + _totals((preds - target).abs(), weight)

    def compute(self) -> Tensor:
        """The metric over all batches and ranks."""
        return _mean(self.absolute_error)


class WeightedR2Score(_WeightedMetric):
    """1 − Σ wᵢ(ŷᵢ − yᵢ)² / Σ wᵢ(yᵢ − ȳ)², with ȳ the weighted mean, averaged over the outputs.

    A constant target scores 1 if it is predicted exactly, and otherwise 0.

    Args:
        num_outputs: The number of target columns.
        **kwargs: As for ``torchmetrics.Metric``.

    Example:
        >>> metric = WeightedR2Score()
        >>> metric(torch.tensor([0.0, 3.0]), torch.tensor([0.0, 4.0]), torch.tensor([1.0, 1.0]))
        tensor(0.8750)
    """

    higher_is_better = True
    moments: Tensor

    def __init__(self, *, num_outputs: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_outputs = check_integer(num_outputs, "num_outputs")
        self._add_sums("moments", (4, self.num_outputs), _merge_moments)

    def update(self, preds: Tensor, target: Tensor, weight: Tensor) -> None:
        """Add a batch: one row of ``preds`` and of ``target`` for each ``weight``."""
        preds, target, weight = _checked(preds, target, weight)
        if target.shape[1] != self.num_outputs:
            raise ValueError(
                f"target has {target.shape[1]} columns. Build the metric with "
                f"num_outputs={target.shape[1]}."
            )
        weight = weight.expand_as(target)
        rows = [weight, target, torch.zeros_like(target), weight * (preds - target).square()]
        self.moments = _merge_moments(torch.cat([self.moments[None], torch.stack(rows, 1)]))

    def compute(self) -> Tensor:
        """The metric over all batches and ranks."""
        total_weight, _, spread, error = self.moments
        unexplained = error / spread.where(spread > 0, error.where(error > 0, 1))
        return (
            (1 - unexplained)
            .where(total_weight > 0, torch.nan)
            .mean()
            .to(torch.get_default_dtype())
        )


def _merge_moments(parts: Tensor) -> Tensor:
    """Pool the (weight, mean, spread, error) of several parts, with no sum of raw squares."""
    weight, mean, spread, error = parts.unbind(1)
    total = weight.sum(0)
    # Measured from a part that counts, so that a constant target has exactly no spread.
    anchor = mean.gather(0, weight.argmax(0, keepdim=True))[0]
    centre = anchor + (weight * (mean - anchor)).sum(0) / total.where(total > 0, 1)
    spread = (spread + weight * (mean - centre).square()).sum(0)
    return torch.stack([total, centre, spread, error.sum(0)])


def _totals(errors: Tensor, weight: Tensor) -> Tensor:
    return torch.stack([(weight * errors).sum() / errors.shape[1], weight.sum()])


def _mean(totals: Tensor) -> Tensor:
    return (totals[0] / totals[1]).to(torch.get_default_dtype())


def _widest(device: torch.device) -> torch.dtype:
    return torch.float64 if device_for(device, torch.float64) == device else torch.float32


def _checked(preds: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Three matrices with a row for each example, on the device of ``preds``."""
    preds, target = (_as_columns(values) for values in (preds, target))
    if preds.shape != target.shape:
        raise ValueError(
            f"preds has shape {tuple(preds.shape)} and target {tuple(target.shape)}. Pass one "
            "prediction for each target."
        )
    check_finite(target, "target")
    weight = as_weights(_as_columns(weight).squeeze(1), "weight", len(target))[:, None]
    dtype, device = _widest(preds.device), preds.device
    return preds.to(dtype), target.to(dtype).to(device), weight.to(dtype).to(device)


def _as_columns(values: Tensor) -> Tensor:
    return torch.atleast_1d(values)[..., None].flatten(1)
