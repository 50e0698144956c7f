"""The file that ``fit`` writes and ``predict`` reads."""

import math
from dataclasses import dataclass
from pathlib import Path

from torchlvs._storage import read_document, write_document
from torchlvs.cli.pool_file import Recipe

_VERSION = 1


@dataclass
class HeadFile:
    """A linear model on coded features, and the recipe for those features."""

    recipe: Recipe
    weight: list[float]
    bias: float
    ridge: float

    def save(self, path: Path) -> None:
        """Write the head, replacing any old one atomically."""
        fit = {"weight": self.weight, "bias": self.bias, "ridge": self.ridge}
        write_document(path, "head", _VERSION, {**fit, **self.recipe.to_dict()})

    @classmethod
    def load(cls, path: Path) -> "HeadFile":
        """Read what :meth:`save` wrote."""
        stored = read_document(path, "head", _VERSION)
        try:
            head = cls(Recipe.from_dict(stored), stored["weight"], stored["bias"], stored["ridge"])
            complete = len(head.weight) == len(head.recipe.coding.features())
            if not (complete and all(map(math.isfinite, [*head.weight, head.bias]))):
                raise ValueError("it needs one finite coefficient for each feature")
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged ({error}). Run fit again.") from error
        return head
