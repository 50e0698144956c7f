"""The rows and weights whose fit is expected to lie closest to the fit on all labels.

A target is partly a smooth function of the features. Under a Gaussian-process prior for it, the
expected excess loss of a weighted fit has a closed form that needs no label. Rows are added and
then exchanged, each with its best weight, to lower that loss. The fit is not unbiased.
"""

import numpy as np
import torch

from torchlvs.devices import HOST, full_precision, to_host
from torchlvs.linalg.kind import is_embedding
from torchlvs.methods.parts.request import Request, WeightedRows
from torchlvs.methods.quadrature.cells import solve_in_cells
from torchlvs.methods.quadrature.prior import choose_prior
from torchlvs.methods.quadrature.sample import draw_sample
from torchlvs.methods.quadrature.spanning import span_pool
from torchlvs.methods.uniform import draw as draw_uniform


def draw(request: Request, embedded: bool | None = None) -> WeightedRows:
    """Choose `budget` rows. Known rows stay, and are weighted anew like the others.

    Unless `embedded` says whether the pool is an embedding, its look decides.
    """
    factors = request.factors
    if request.budget == factors.num_rows or factors.rank <= factors.intercept:
        rows = draw_uniform(request).rows
        return WeightedRows(rows, np.full(len(rows), factors.num_rows / len(rows)))
    sample = draw_sample(request)
    embedded = is_embedding(factors.rows) if embedded is None else embedded
    with full_precision(factors.rows.device):
        prior = choose_prior(sample, request.ridge, embedded)
        with torch.inference_mode():  # each of the search's many small calls costs less
            positions, found = solve_in_cells(sample, prior)
    chosen, weights = span_pool(sample, positions.to(HOST).numpy(), to_host(found).numpy())
    weights = weights * (factors.num_rows / np.sum(weights))
    # Ranks on unlike hardware may round differently, and must still agree.
    return factors.rows.processes.gather(WeightedRows(sample.rows[chosen], weights))[0]
