"""Exactly ``budget`` distinct rows and an unbiased fit: the core, completed by priority sampling.

Priority weights satisfy E[Π wᵢ] = 1 over any set of at most ``budget`` rows. Tilting their law by
det(XᵀWX + λI) gives the procedure below (Cauchy–Binet), and makes the mean of the weighted fit the
full fit (Cramer's rule).
"""

import numpy as np

from torchlvs.methods._core import draw_core
from torchlvs.methods._priority import highest_priorities
from torchlvs.methods._request import Request, WeightedRows, beside_labeled


def draw(request: Request) -> WeightedRows:
    """Draw the core, or keep the earlier rows, and add the rows of highest priority."""
    # Earlier rows are a core and the highest priorities, so adding the next is a fresh draw.
    kept = request.earlier if len(request.earlier) else draw_core(request)
    scores = request.factors.scores(request.ridge)
    taken = np.concatenate([request.labeled, kept])
    added, threshold = highest_priorities(scores, request.seed, request.room - len(kept), taken)
    rows = np.concatenate([kept, added])
    # Core rows get the same formula as the rest: that is what keeps the fit unbiased.
    chosen_scores = scores.at(rows)
    weights = np.ones(len(rows))
    np.divide(threshold, chosen_scores, out=weights, where=chosen_scores > 0)
    return beside_labeled(request, rows, np.maximum(weights, 1))
