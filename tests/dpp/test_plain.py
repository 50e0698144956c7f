import numpy as np
import pytest
import torch

from tests.reference import conditioned, leverage
from torchlvs.dpp.plain import PlainGram
from torchlvs.sources.reading import as_source


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("condition", [10, 1e4])
def test_float32_bounds_lie_above_the_leverage_and_waste_few_proposals(condition, scale):
    rows = conditioned(3000, 24, condition) * scale
    gram = PlainGram.of(as_source(rows))
    values, vectors = gram.values, gram.vectors
    bounds, exact = gram.norm_bounds(vectors / values.sqrt()), leverage(rows, intercept=False)
    assert np.allclose(gram.squared_norms(vectors / values.sqrt()), exact, rtol=1e-6, atol=0)
    assert (bounds >= exact).all()
    assert bounds.sum() < 2 * 24


@pytest.mark.parametrize(
    "rows", [conditioned(50, 4, 1e6), 1e200 * np.eye(4, 3), 1e-200 * np.eye(4, 3)]
)
def test_a_gram_matrix_that_cannot_be_trusted_is_declined(rows):
    assert PlainGram.of(as_source(torch.from_numpy(rows))) is None
