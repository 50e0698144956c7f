"""A simple random sample without replacement: the baseline that needs no features."""

import numpy as np

from torchlvs.methods.parts.request import Request, WeightedRows, beside_labeled


def draw(request: Request) -> WeightedRows:
    """Draw `budget` distinct rows, which share the unlabelled rows' weight equally."""
    factors = request.factors
    added, _ = request.by_priority(factors.uniform_scores(), request.earlier)
    rows = np.concatenate([request.earlier, added])
    weight = (factors.num_rows - len(request.labeled)) / max(1, len(rows))
    return beside_labeled(request, rows, np.full(len(rows), weight))
