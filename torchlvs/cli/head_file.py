"""The file that `fit` writes and `predict` reads."""

import base64
import math
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchlvs.cli.pool_file import Recipe
from torchlvs.storage import read_document, write_document

if TYPE_CHECKING:
    import torch

_VERSION = 3


@dataclass
class Model:
    """What predicts one label from coded features: coefficients, or a learner's head.

    Attributes:
        classes: The class of each output, or nothing for a number.
        state: A `LearnedHead`'s state, as safetensors in base64.
    """

    label: str = "label"
    weight: list[float] = field(default_factory=list)
    bias: float = 0.0
    ridge: float | None = None
    classes: list[str] = field(default_factory=list)
    state: str = ""

    @classmethod
    def learned(cls, label: str, head: "torch.nn.Module", classes: list[str]) -> "Model":
        """Store a learner's head."""
        from safetensors.torch import save

        tensors = {
            name: value.cpu().contiguous().clone() for name, value in head.state_dict().items()
        }
        return cls(label, classes=classes, state=base64.b64encode(save(tensors)).decode())

    def module(self, device: "torch.device") -> tuple["torch.nn.Module", "torch.dtype"]:
        """Return a module from features to outputs or logits, and the dtype that it takes."""
        import torch
        from safetensors.torch import load

        from torchlvs.devices import device_for
        from torchlvs.heads.ridge import RidgeHead

        dtype = torch.float64 if device_for(device, torch.float64) == device else torch.float32
        if self.state:
            from torchlvs.learners.head import LearnedHead

            learned = LearnedHead.from_state_dict(load(base64.b64decode(self.state)))
            dtype = torch.float32 if learned.constant.dtype == torch.float32 else dtype
            return learned.to(dtype).to(device), dtype
        head = RidgeHead(len(self.weight), device=device, dtype=dtype)
        fit = {"weight": [self.weight], "bias": [self.bias]}
        head.load_state_dict({name: torch.tensor(part, dtype=dtype) for name, part in fit.items()})
        return head, dtype


@dataclass
class HeadFile:
    """A model for each label column, and the recipe for their features."""

    recipe: Recipe
    models: list[Model]

    def save(self, path: Path) -> None:
        """Write the head, replacing any old one atomically."""
        # The first model stays where version 1 has its only one.
        first, *others = map(asdict, self.models)
        write_document(path, "head", _VERSION, {**self.recipe.to_dict(), **first, "others": others})

    @classmethod
    def load(cls, path: Path) -> "HeadFile":
        """Read what `save` wrote."""
        stored = read_document(path, "head", _VERSION)
        try:
            recipe = Recipe.from_dict(stored)
            width = len(recipe.coding.features())
            return cls(recipe, [_model(one, width) for one in (stored, *stored.get("others", ()))])
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged ({error}). Run fit again.") from error


def _model(stored: dict[str, Any], width: int) -> Model:
    model = Model(**{each.name: stored[each.name] for each in fields(Model) if each.name in stored})
    finite = all(map(math.isfinite, [*model.weight, stored["bias"]]))
    if not model.state and not (len(model.weight) == width and finite):
        raise ValueError("it needs one finite coefficient for each feature")
    return model
