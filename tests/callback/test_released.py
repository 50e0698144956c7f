"""What version 0.1.0 stored, and the rows that it served. The samples are never rewritten."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml

from tests.callback.training import DATASET, INPUTS, Model, fit, new_trainer, pairs
from torchlvs import LeveragedVolumeSampler

SAMPLES = Path(__file__).parent.parent / "samples" / "training-0.1.0"
ROWS = json.loads((SAMPLES / "rows.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint")


def assert_serves(sampler, name):
    for wanted in ROWS[name]:
        np.testing.assert_allclose([(int(i), i.weight) for i in sampler], wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("one draw", {}),
        ("small draws", {"draw_size": 4, "uniform_mix": 0.5}),
        ("rank 1", {"draw_size": 6, "num_replicas": 2, "rank": 1}),
    ],
)
def test_the_same_arguments_serve_the_same_rows(name, options):
    assert_serves(LeveragedVolumeSampler(INPUTS.double(), 24, seed=3, **options), name)


@pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot read NumPy 2's pickles")
def test_a_pickled_sampler_finishes_its_epoch_and_draws_the_next():
    assert_serves(pickle.loads((SAMPLES / "sampler.pkl").read_bytes()), "pickled sampler")


def test_a_pickled_callback_and_loader_train_on_the_same_rows():
    callback, loader = pickle.loads((SAMPLES / "callback-and-loader.pkl").read_bytes())
    model = Model()
    new_trainer(callback, max_epochs=3).fit(model, loader)
    np.testing.assert_allclose([pairs(model.seen, e) for e in range(3)], ROWS["fit"], rtol=1e-4)


def test_a_checkpoint_resumes_in_mid_epoch():
    options = {"every_n_epochs": 3, "seed": 99, "trainer": {"max_epochs": 3}}
    seen = fit(ckpt_path=SAMPLES / "step-6.ckpt", **options).seen
    wanted = ROWS["fit"][1][12:] + ROWS["fit"][2]
    np.testing.assert_allclose(pairs(seen, 1) + pairs(seen, 2), wanted, rtol=1e-5)


def test_a_config_builds_a_callback_that_serves_the_same_rows():
    from jsonargparse import ArgumentParser
    from lightning import Callback
    from torch.utils.data import DataLoader

    from torchlvs import WeightedDataset

    (stored,) = yaml.safe_load((SAMPLES / "backbone.yaml").read_text())["trainer"]["callbacks"]
    parser = ArgumentParser()
    parser.add_argument("--callback", type=Callback)
    build = getattr(parser, "instantiate", None) or parser.instantiate_classes
    callback = build(parser.parse_object({"callback": stored})).callback
    model = Model()
    model.train_set, model.sampler = DATASET, LeveragedVolumeSampler(DATASET, 24, seed=0)
    loader = DataLoader(WeightedDataset(DATASET), 6, sampler=model.sampler)
    new_trainer(callback, max_epochs=3).fit(model, loader)
    np.testing.assert_allclose([pairs(model.seen, e) for e in range(3)], ROWS["fit"], rtol=1e-4)
