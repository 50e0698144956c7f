"""Independent draws with replacement, merged into distinct rows with importance weights."""

import numpy as np

from torchlvs.linalg.scores import Scores
from torchlvs.methods._request import Request, WeightedRows, beside_labeled


def extend_sequence(request: Request, scores: Scores, start: np.ndarray) -> np.ndarray:
    """Fill the room after ``start`` with independent draws."""
    count = request.room - len(start)
    if count < 0:
        raise ValueError(
            f"budget={request.budget} is below the {request.budget - count} draws and labeled "
            "rows that the selection holds already. Raise the budget."
        )
    if scores.total == 0:
        if len(request.labeled):
            return start
        raise ValueError(
            "Every row of features is zero, so none can be drawn in proportion to its size. "
            'Use method="uniform", or a Pool with intercept=True.'
        )
    uniforms = request.stream("independent", len(start)).random(count)
    return np.concatenate([start, scores.locate(uniforms)])


def earlier_sequence(request: Request) -> np.ndarray:
    """The draws of the selection being extended, repeats included."""
    return np.array(request.state.get("draws", []), dtype=np.int64)


def merge_repeats(
    sequence: np.ndarray, scores: Scores, draws: float
) -> tuple[np.ndarray, np.ndarray]:
    """Distinct rows in order of appearance, each occurrence weighing 1/(draws·q)."""
    rows, first, counts = np.unique(sequence, return_index=True, return_counts=True)
    order = np.argsort(first)
    rows, counts = rows[order], counts[order]
    return rows, counts * scores.total / (draws * scores.at(rows))


def draw_independent(request: Request, scores: Scores) -> WeightedRows:
    """A whole method: the room filled with draws in proportion to ``scores``."""
    scores = scores.without(request.labeled)
    sequence = extend_sequence(request, scores, earlier_sequence(request))
    rows, weights = merge_repeats(sequence, scores, len(sequence))
    return beside_labeled(request, rows, weights, draws=sequence.tolist())
