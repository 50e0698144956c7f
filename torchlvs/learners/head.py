"""What a learner has learnt, as a module that needs neither the learner nor the pool."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchlvs._checks import check_finite
from torchlvs._storage import check_version
from torchlvs.geometry.base import Geometry
from torchlvs.geometry.survey import GEOMETRIES
from torchlvs.learners.process import Solution, smooth_kernel
from torchlvs.linalg.devices import device_for, full_precision
from torchlvs.linalg.names import NamedInputs, match_columns
from torchlvs.linalg.sources import as_source

_VERSION = 1
_FORWARD_ROWS = 2048


class LearnedHead(NamedInputs):
    """A learner's model: a linear term plus a smooth one through the labelled rows.

    It maps features to a regressor's outputs, or to a classifier's logits in the order of
    ``classes``. It holds the labelled rows and, for embeddings, a reduced copy of at most 6,000
    rows of the pool. Gradients flow through it to its input. Learners build it; to restore one,
    use :meth:`from_state_dict`.
    """

    slopes: Tensor
    pulls: Tensor
    constant: Tensor
    # The smooth terms' set of points, sharpness and weight, a row for each.
    curves: Tensor

    def __init__(self, geometry: Geometry, buffers: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.in_features, self.out_features = len(geometry.centre), len(buffers["constant"])
        self.geometry = geometry
        # A buffer, since files of plain tensors drop a state dict's metadata.
        kind = list(GEOMETRIES.values()).index(type(geometry))
        self.register_buffer(
            "format", torch.tensor([_VERSION, kind], device=geometry.centre.device)
        )
        for name, values in buffers.items():
            self.register_buffer(name, values.contiguous())
        self._curves = tuple((int(view), *rest) for view, *rest in self.curves.tolist())

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> "LearnedHead":
        """Rebuild a head from its ``state_dict()``, whose shapes depend on the labels."""
        try:
            version, kind = state["format"].tolist()
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                "This is not the state of a LearnedHead. Pass what learner.head.state_dict() gave."
            ) from error
        check_version(version, _VERSION, "The head's state")
        own = {name: values.clone() for name, values in state.items() if name != "format"}
        inner = [name for name in own if name.startswith("geometry.")]
        try:
            buffers = {name.removeprefix("geometry."): own.pop(name) for name in inner}
            head = cls(list(GEOMETRIES.values())[kind](**buffers), own)
            head(head.geometry.centre)
        except (AttributeError, IndexError, KeyError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"The head's state is damaged ({error}). Restore it from a copy, or load the "
                "learner and take its head."
            ) from error
        names = getattr(state, "_metadata", {}).get("", {}).get("column_names")
        head.column_names = None if names is None else tuple(names)
        return head

    def forward(self, features: Any) -> Tensor:
        """Predict, in the head's dtype: ``(..., out_features)``."""
        if not isinstance(features, Tensor):
            return self.predict(features)
        self._check_width(features.shape[-1])
        outputs = []
        with full_precision(features.device):
            for block in features.reshape(-1, self.in_features).split(_FORWARD_ROWS):
                views = self.geometry(block)
                basis = tuple(self.get_buffer(f"basis_{view}") for view in range(len(views.curved)))
                smooth = smooth_kernel(self._curves, views.curved, basis) @ self.pulls
                outputs.append(views.linear @ self.slopes + smooth + self.constant)
        return torch.cat(outputs).reshape(*features.shape[:-1], self.out_features)

    @torch.no_grad()
    def predict(self, features: Any) -> Tensor:
        """Predict block by block, without gradients, for features of any kind that a pool takes.

        Returns:
            Shape ``(n, out_features)``, where the features are.
        """
        source, own = match_columns(as_source(features), self.column_names), self.constant
        self._check_width(source.num_columns)
        dtype = (
            own.dtype if device_for(source.device, own.dtype) == source.device else torch.float32
        )
        out = torch.empty(source.num_rows, self.out_features, dtype=dtype, device=source.device)
        start = 0
        for block in source.blocks(_FORWARD_ROWS):
            check_finite(block, "features", start)
            out[start : start + len(block)] = self(block.to(own.dtype).to(own.device)).to(dtype)
            start += len(block)
        return out

    def _check_width(self, width: int) -> None:
        if width != self.in_features:
            raise ValueError(
                f"features has {width} columns, and the pool had {self.in_features}. Pass the "
                "same columns, or embeddings from the same encoder."
            )

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._curves = tuple((int(view), *rest) for view, *rest in self.curves.tolist())


def head_of(geometry: Geometry, solution: Solution, scale: Tensor, shift: Tensor) -> LearnedHead:
    """The head that gives ``solution.predict(views) * scale + shift``."""
    buffers = {
        "slopes": solution.slopes * scale,
        "pulls": solution.pulls * scale,
        "constant": solution.constant * scale + shift,
        "curves": scale.new_tensor(solution.kernel.curves),
        **{f"basis_{view}": points for view, points in enumerate(solution.basis.curved)},
    }
    like = geometry.centre
    buffers = {name: values.to(like.dtype).to(like.device) for name, values in buffers.items()}
    if not all(values.isfinite().all() for values in buffers.values()):
        raise ValueError(
            f"The fit does not fit into {like.dtype}. Teach the labels in a larger unit, or build "
            "the learner on float64 features."
        )
    # A copy, so that moving or casting the head leaves the learner's geometry alone.
    own = {name: values.clone() for name, values in geometry.named_buffers()}
    return LearnedHead(type(geometry)(**own), buffers)
