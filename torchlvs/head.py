"""Weighted least squares and ridge regression as a module."""

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchlvs._checks import Ridge, as_float64, as_weights, check_finite, check_integer, check_ridge
from torchlvs._storage import check_version
from torchlvs.linalg.arrays import Source
from torchlvs.linalg.devices import device_for, full_precision, send_blocks, without_autocast
from torchlvs.linalg.regression import Problem, Summary, ridge_coefficients
from torchlvs.linalg.rows import block_rows, check_size
from torchlvs.linalg.sources import as_source
from torchlvs.linalg.validation import by_generalised_cross_validation, by_leave_one_out


class RidgeHead(nn.Module):
    """A linear layer that is fitted in closed form, minimising Σ wᵢ‖Wxᵢ + b − yᵢ‖² + ridge·‖W‖².

    The fit is computed in float64 and stored in the module's dtype. The parameters start at zero
    and do not require gradients; gradients flow through the head to its input.

    Args:
        in_features: The number of feature columns.
        out_features: The number of target columns.
        ridge: The penalty, in the columns' own units. ``0.0`` is least squares, with the
            minimum-norm answer where that is not unique. ``"auto"`` takes the ridge of least
            weighted leave-one-out error. ``selection.ridge`` gives the unbiased estimator.
        intercept: Whether to fit the unpenalised constant b.
        device: As for ``nn.Linear``.
        dtype: As for ``nn.Linear``.

    Attributes:
        weight: W, shape ``(out_features, in_features)``.
        bias: b, shape ``(out_features,)``, or ``None`` without an intercept.
        fitted_ridge: The ridge of the last fit, or ``None`` before one.

    Example:
        >>> features = torch.tensor([[0.0], [1.0], [2.0]])
        >>> head = RidgeHead(1, ridge=0.0).fit(features, [1.0, 3.0, 5.0])
        >>> head(torch.tensor([[10.0]]))
        tensor([[21.]])
    """

    # The format of the state dict, which torch records in its metadata.
    _version = 1
    bias: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int = 1,
        *,
        ridge: Ridge = "auto",
        intercept: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check_integer(in_features, "in_features")
        self.out_features = check_integer(out_features, "out_features")
        self.ridge = check_ridge(ridge)
        self.fitted_ridge: float | None = None
        zeros = torch.zeros(self.out_features, self.in_features, device=device, dtype=dtype)
        self.weight = nn.Parameter(zeros, requires_grad=False)
        bias = nn.Parameter(zeros.new_zeros(self.out_features), requires_grad=False)
        self.register_parameter("bias", bias if intercept else None)
        self._accumulated: Summary | None = None

    def forward(self, features: Tensor) -> Tensor:
        """Predict, in the wider of the features' and the head's dtypes: ``(..., out_features)``."""
        if not isinstance(features, Tensor):
            return self.predict(features)
        self._check_width(features.shape[-1])
        dtype = torch.promote_types(features.dtype, self.weight.dtype)
        bias = None if self.bias is None else self.bias.to(dtype)
        with without_autocast(features.device):
            return nn.functional.linear(features.to(dtype), self.weight.to(dtype), bias)

    def fit(self, features: Any, targets: Any, weights: Any = None) -> "RidgeHead":
        """Fit to these rows alone, and return the head.

        Args:
            features: Shape ``(k, in_features)``, of any kind that :class:`Pool` takes.
            targets: Shape ``(k,)`` or ``(k, out_features)``.
            weights: Shape ``(k,)``, not negative. By default all ones.
        """
        data = self._check_data(features, targets, weights)
        self._solve(_summarised(data, Summary(self.in_features, self.bias is not None)), data)
        self._accumulated = None
        return self

    def accumulate(self, features: Any, targets: Any, weights: Any = None) -> "RidgeHead":
        """Take in one batch for :meth:`solve`, keeping only a d × d summary of it."""
        data = self._check_data(features, targets, weights)
        so_far = self._accumulated or Summary(self.in_features, self.bias is not None)
        check_size(so_far.num_rows + data.source.num_rows, self.in_features)
        # A copy, so that a batch that is refused half-way leaves no trace.
        self._accumulated = _summarised(data, copy.copy(so_far))
        return self

    def solve(self) -> "RidgeHead":
        """Fit to the batches accumulated since the last fit, forget them, and return the head.

        Their rows are gone, so ``ridge="auto"`` uses generalised cross-validation here.
        """
        if self._accumulated is None:
            raise RuntimeError("There is nothing to solve. Call accumulate with a batch first.")
        self._solve(self._accumulated, None)
        self._accumulated = None
        return self

    @torch.no_grad()
    def predict(self, features: Any) -> Tensor:
        """Predict block by block, without gradients, for features of any kind that a pool takes.

        Returns:
            Shape ``(n, out_features)``, where the features are.
        """
        source, device = as_source(features), self.weight.device
        self._check_width(source.num_columns)
        dtype = torch.promote_types(source.dtype, self.weight.dtype)
        if device_for(device, dtype) != device:
            dtype = self.weight.dtype
        out = torch.empty(source.num_rows, self.out_features, dtype=dtype, device=source.device)
        blocks = (block.to(dtype) for block in source.blocks(block_rows(self.in_features, device)))
        start = 0
        with full_precision(device):
            for block in send_blocks(blocks, device):
                predicted = self.forward(block)
                if not predicted.isfinite().all():
                    check_finite(block, "features", start)
                out[start : start + len(block)] = predicted
                start += len(block)
        return out

    def extra_repr(self) -> str:
        """The arguments, for ``print(head)``."""
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"ridge={self.ridge!r}, intercept={self.bias is not None}"
        )

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *args: Any, **kwargs: Any
    ) -> None:
        check_version(local_metadata.get("version", 1), self._version, "The head's state")
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args, **kwargs)

    def _check_width(self, width: int) -> None:
        if width != self.in_features:
            raise ValueError(
                f"features has {width} columns, and the head has in_features={self.in_features}. "
                "Pass the columns that the head was made for."
            )

    def _check_data(self, features: Any, targets: Any, weights: Any) -> "_Data":
        source = as_source(features)
        check_size(source.num_rows, source.num_columns)
        self._check_width(source.num_columns)
        given = as_float64(targets, "targets")
        columns = given[:, None] if given.ndim == 1 else given
        if columns.shape != (source.num_rows, self.out_features):
            raise ValueError(
                f"targets has shape {tuple(given.shape)}, for {source.num_rows} rows of features "
                f"and out_features={self.out_features}. Pass one target per row and output."
            )
        if weights is None:
            weights = columns.new_ones(len(columns))
        return _Data(source, columns, as_weights(weights, "weights", source.num_rows))

    def _solve(self, summary: Summary, data: "_Data | None") -> None:
        if summary.num_rows == 0:
            raise ValueError("weights is zero in every row. Give at least one a positive weight.")
        ridge = check_ridge(self.ridge)
        # A ridge that the user chose tames weak directions itself, so none needs to be dropped.
        problem = Problem(summary, summary.input_dtype if ridge in (0, "auto") else torch.float64)
        if ridge == 0 or problem.rank == 0:
            coefficients, ridge = problem.least_squares(), 0.0 if ridge == "auto" else ridge
        else:
            axes = problem.axes()
            if ridge == "auto" and data is None:
                ridge = by_generalised_cross_validation(problem, axes)
            elif ridge == "auto" and data is not None:
                ridge = by_leave_one_out(problem, axes, data.batches())
            coefficients = ridge_coefficients(axes, float(ridge))
        self._store(coefficients.T, problem)
        self.fitted_ridge = float(ridge)

    @torch.no_grad()
    def _store(self, exact_weight: Tensor, problem: Problem) -> None:
        dtype = self.weight.dtype
        feature_mean, target_mean = problem.mean.split([self.in_features, self.out_features])
        weight = exact_weight.to(dtype)
        # From the rounded weights, so that their rounding is not multiplied by a column's offset.
        exact_bias = target_mean - weight.double() @ feature_mean
        bias = exact_bias.to(dtype)
        if not (weight.isfinite().all() and bias.isfinite().all()):
            raise ValueError(
                f"The coefficients do not fit into {dtype}. Standardise the features and targets, "
                "use a ridge, or make the head with dtype=torch.float64."
            )
        lost = (bias.double() - exact_bias).abs()
        if dtype == torch.float32 and (lost > 1e-3 * problem.target_scale).any():
            warnings.warn(
                "A column's offset is too large for a float32 head, which costs accuracy. Centre "
                "the features, or make the head with dtype=torch.float64.",
                stacklevel=4,
            )
        self.weight.copy_(weight)
        if self.bias is not None:
            self.bias.copy_(bias)


class _Data:
    """Checked training rows."""

    def __init__(self, source: Source, targets: Tensor, weights: Tensor) -> None:
        self.source, self._targets, self._weights = source, targets, weights

    def batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Float64 features and targets side by side, and weights, of the rows that count."""
        device, width = device_for(self.source.device, torch.float64), self.source.num_columns
        start = 0
        # Each block is factorised together with the summary, so it should not be the smaller.
        for block in self.source.blocks(max(block_rows(width, device), width)):
            check_finite(block, "features", start)
            span = slice(start, start + len(block))
            table = torch.cat([block.to(device).double(), self._targets[span].to(device)], 1)
            weights = self._weights[span].to(device)
            if (counted := weights > 0).any():
                yield table[counted], weights[counted]
            start = span.stop


def _summarised(data: _Data, summary: Summary) -> Summary:
    for table, weights in data.batches():
        summary.add(table, weights)
    summary.input_dtype = data.source.dtype
    return summary
