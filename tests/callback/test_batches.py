"""Where the callback has to guess at a batch's parts, it says so."""

import numpy as np
import pytest
import torch

from torchlvs.callback.batches import embeddings_of, targets_of
from torchlvs.callback.loaders import without_weights

pytestmark = pytest.mark.filterwarnings("error")
VALUES = torch.eye(3)


@pytest.mark.parametrize("keys", [("x", "weight"), ("ids", "attention_mask"), ("y", "labels")])
def test_guessed_targets_are_named(keys):
    batch = dict.fromkeys(keys, VALUES)
    with pytest.warns(UserWarning, match=f"takes '{keys[1]}' as its targets"):
        targets_of(None, batch, 3)
    assert torch.equal(targets_of(keys[1], batch, 3), VALUES)
    assert torch.equal(targets_of(None, {"x": -VALUES, "y": VALUES}, 3), VALUES)


@pytest.mark.parametrize("keys", [("label", "pixels"), ("input_ids", "attention_mask")])
def test_a_submodule_that_gets_the_labels_or_misses_a_mask_is_named(keys):
    module, rows = torch.nn.Sequential(torch.nn.Identity()), np.arange(3)
    with pytest.warns(UserWarning, match=f"only the batch's first entry, '{keys[0]}'"):
        embeddings_of("0", module, dict.fromkeys(keys, VALUES), rows)
    assert torch.equal(embeddings_of("0", module, {"x": VALUES, "y": -VALUES}, rows), VALUES)


def test_classes_that_are_all_one_are_not_taken_for_weights():
    assert without_weights((VALUES, torch.ones(3))) is VALUES
    batch = (VALUES, torch.ones(3, dtype=torch.int64))
    assert without_weights(batch) is batch
