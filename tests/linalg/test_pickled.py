"""Whole objects that release 0.1.0 pickled. They name classes and attributes that are internal."""

from pathlib import Path

import numpy as np
import pytest
import torch

from torchlvs import select

SAMPLE = Path(__file__).parent.parent / "samples" / "pickled-0.1.0.pt"


@pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot read NumPy 2's pickles")
def test_pools_draw_the_same_rows_and_modules_give_the_same_outputs():
    stored = torch.load(SAMPLE, weights_only=False)
    for pool, chosen in zip(stored["pools"], stored["chosen"], strict=True):
        assert torch.equal(select(pool, 5, seed=0).indices, chosen)
        assert 0 not in select(pool, 5, exclude=[0]).indices
    torch.testing.assert_close(stored["model"](stored["rows"]), stored["outputs"])
