"""Stored selections and heads. The files in samples/ are never rewritten: add new ones."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

from torchlvs import MeanEstimator, RidgeHead, Selection, select

SAMPLES = Path(__file__).parent / "samples"
FEATURES = (np.arange(240).reshape(80, 3) ** 3 % 101).astype(np.float64)


@pytest.mark.parametrize("method", ["leveraged", "rescaled"])
def test_a_version_1_selection_opens_whole_and_extends(method):
    path = SAMPLES / f"selection-{method}-v1.json"
    stored, selection = json.loads(path.read_text()), Selection.load(path)
    assert {"format": "torchlvs.selection", **selection.to_dict()} == stored
    grown = select(FEATURES, 16, extend=selection)
    assert grown.indices[: len(selection)].tolist() == stored["indices"]
    if method == "leveraged":
        assert grown.indices[12:].tolist() == [71, 40, 72, 49]


def test_a_version_2_selection_opens_whole_and_extends():
    path = SAMPLES / "selection-leveraged-v2.json"
    stored, selection = json.loads(path.read_text()), Selection.load(path)
    assert {"format": "torchlvs.selection", **selection.to_dict()} == stored
    grown = select(FEATURES, 40, extend=selection)
    assert grown.indices[: len(selection)].tolist() == stored["indices"]
    assert grown.excluded.tolist() == stored["excluded"]
    assert (grown.pool_changed, selection.shortfall > 0, grown.shortfall) == (True, True, 0)


def test_a_version_1_head_opens():
    state, head = torch.load(SAMPLES / "head-v1.pt", weights_only=True), RidgeHead(3)
    head.load_state_dict(state)
    np.testing.assert_allclose(head(FEATURES)[:, 0], FEATURES @ [1, -2, 0.5] + 4, atol=1e-4)
    state._metadata[""]["version"] = 2
    with pytest.raises(ValueError, match="Upgrade torchlvs"):
        head.load_state_dict(state)


@pytest.fixture
def saved(tmp_path):
    select(FEATURES, 12, seed=0).save(tmp_path / "selection.json")
    return tmp_path / "selection.json"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_selection_that_an_editor_saved_again_opens(saved, encoding):
    expected = Selection.load(saved)
    text = json.dumps(json.loads(saved.read_text()), indent=2)
    saved.write_text(text, encoding=encoding, newline="\r\n")
    assert Selection.load(saved) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format version 3.*Upgrade"),
        ({"format": "other"}, "not a stored selection"),
        ({"indices": [0] * 12}, "damaged"),
        ({"indices": list(range(70, 82))}, "damaged: indices names row 80"),
        ({"weights": [0] * 12}, "damaged"),
        ({"ridge": None}, "damaged"),
    ],
)
def test_a_damaged_selection_is_explained(saved, change, message):
    saved.write_text(json.dumps({**json.loads(saved.read_text()), **change}))
    with pytest.raises(ValueError, match=message):
        Selection.load(saved)


@pytest.mark.parametrize("length", [0, 100])
def test_a_selection_cut_short_is_explained(saved, length):
    saved.write_bytes(saved.read_bytes()[:length])
    with pytest.raises(ValueError, match="not a stored selection"):
        Selection.load(saved)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        select(FEATURES, 20).save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


def test_a_version_2_mean_keeps_its_random_sample():
    path = SAMPLES / "learner-mean-v2.json"
    estimator = MeanEstimator.load(path, FEATURES)
    assert {"format": "torchlvs.learner", **estimator.to_dict()} == json.loads(path.read_text())
    assert estimator.estimate().mean == pytest.approx(5.0275, abs=1e-4)


@pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot read NumPy 2's pickles")
def test_learners_and_heads_that_the_second_release_pickled_carry_on():
    stored = torch.load(SAMPLES / "pickled-learners.pt", weights_only=False)
    features, names = stored["features"], ("classifier", "regressor")
    found = (*(stored[name].predict(features) for name in names), stored["head"](features))
    torch.testing.assert_close(found, stored["expected"], atol=1e-4, rtol=0)
    assert stored["mean"].estimate().mean == pytest.approx(stored["estimate"].mean)
    assert [len(stored[name].query(3)) for name in (*names, "mean")] == [3] * 3
    assert stored["accumulating"].solve().weight[0, 0].item() == pytest.approx(1, abs=1e-3)
    assert "10 labels" in str(stored["report"])
    assert "12" in str(stored["estimate"])
