"""Where the callback has to guess at a batch's parts, it says so."""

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


def test_a_submodule_never_gets_the_labels_and_a_missed_mask_is_named():
    module = torch.nn.Sequential(torch.nn.Identity())
    with pytest.warns(UserWarning, match="only the batch's first entry, 'input_ids'"):
        embeddings_of("0", module, dict.fromkeys(("input_ids", "attention_mask"), VALUES))
    assert torch.equal(embeddings_of("0", module, {"label": -VALUES, "pixels": VALUES}), VALUES)


def test_classes_that_are_all_one_are_not_taken_for_weights():
    assert without_weights((VALUES, torch.ones(3))) is VALUES
    batch = (VALUES, torch.ones(3, dtype=torch.int64))
    assert without_weights(batch) is batch
