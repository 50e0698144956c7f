"""Independent draws in proportion to the rows' squared norms. The fit is biased."""

import numpy as np

from torchlvs.methods.parts.independent import draw_independent
from torchlvs.methods.parts.request import Request, WeightedRows


def draw(request: Request) -> WeightedRows:
    """Draw `budget` rows with replacement. With an intercept, a row is (1, xᵢ − mean)."""
    factors = request.factors
    whitening, constant = factors.whitening, float(factors.intercept)
    norms = np.zeros(len(factors.rows.local))
    if len(whitening.loadings):
        # In units of the largest loading, so that no square leaves the float range.
        unit = max(float(whitening.loadings.abs().max()), constant)
        norms = whitening.squared_norms(whitening.matrix @ (whitening.loadings / unit))
        constant = (constant / unit) ** 2
    return draw_independent(request, factors.as_scores(norms + constant))
