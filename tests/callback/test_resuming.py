from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.callback.training import INPUTS, Model, drawn_from, fit, new_parts, new_trainer, pairs

KEY = "LeveragedVolumeCallback"
SAMPLE = Path(__file__).parent.parent / "samples" / "callback-v1.pt"
WORKERS = {"num_workers": 2, "persistent_workers": True}
MOMENTS = {
    "epoch end": {},
    "validation end": {"save_on_train_epoch_end": False},
    "batch end": {"every_n_train_steps": 2},
}

pytestmark = pytest.mark.filterwarnings(
    "ignore:Be aware that when using `ckpt_path`", "ignore:You're resuming from a checkpoint"
)


def saver(**options):
    return ModelCheckpoint("saved", "{step}", save_top_k=-1, **options)


def batches(model):
    return [batch[1:] for batch in model.seen]


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("loader", [{}, WORKERS], ids=["alone", "workers"])
def test_a_resumed_run_sees_the_rows_and_weights_of_the_whole_run(moment, loader):
    options = {"every_n_epochs": 3, "trainer": {"max_epochs": 5}, "seed": None, "num_workers": 0}
    whole = fit(saver(**MOMENTS[moment]), **options)
    # Between two passes, on the eve of one, and in mid-epoch.
    for step in (4, 12, 6, 14) if moment == "batch end" else (4, 12):
        resumed = fit(ckpt_path=f"saved/step={step}.ckpt", loader=loader, **options)
        assert batches(resumed) == batches(whole)[step:]
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("loader", [{}, WORKERS], ids=["alone", "workers"])
def test_a_stateful_loader_resumes_too(loader):
    options = {"trainer": {"max_epochs": 3}, "make": StatefulDataLoader, "loader": loader}
    options |= {"every_n_epochs": 2, "num_workers": 0}
    whole = fit(saver(every_n_train_steps=2), **options)
    for step in (4, 6, 8):
        resumed = fit(ckpt_path=f"saved/step={step}.ckpt", **options)
        assert batches(resumed) == batches(whole)[step:]


def test_a_run_that_counts_steps_resumes_twice():
    options = {"every_n_epochs": 2, "trainer": {"max_epochs": -1, "max_steps": 18}}
    whole = fit(saver(), **options)
    again = ModelCheckpoint("again", "{step}", save_top_k=-1, every_n_train_steps=5)
    assert fit(again, ckpt_path="saved/step=8.ckpt", **options).seen == whole.seen[8:]
    assert fit(ckpt_path="again/step=15.ckpt", **options).seen == whole.seen[15:]


def test_a_finished_run_can_be_lengthened_between_two_passes():
    fit(saver(), every_n_epochs=4)
    longer = {"every_n_epochs": 4, "trainer": {"max_epochs": 5}}
    assert fit(ckpt_path="saved/step=8.ckpt", **longer).seen == fit(**longer).seen[8:]


def test_a_checkpoint_holds_rows_and_weights_only():
    fit(saver(), every_n_epochs=3)
    state = torch.load("saved/step=8.ckpt", weights_only=True)["callbacks"][KEY]
    draws = state["sampler"].pop("draws")
    assert [(draw["epoch"], *draw["rows"].shape, *draw["weights"].shape) for draw in draws] == [
        (1, 24, 24),
        (2, 24, 24),
    ]
    assert "tensor" not in repr(state)


def embeddings_in(path):
    model = Model()
    model.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    return model.backbone.eval()(INPUTS)


def test_other_settings_draw_anew(caplog):
    fit(saver(), every_n_epochs=3)
    resumed = fit(ckpt_path="saved/step=4.ckpt", every_n_epochs=3, num_samples=18)
    assert "num_samples=24 (now 18)" in caplog.text
    wanted = drawn_from(embeddings_in("saved/step=4.ckpt"), 1, 18)
    torch.testing.assert_close(pairs(resumed.seen, 1), wanted, rtol=1e-5, atol=0)


def test_the_callback_can_join_a_run_that_began_without_it():
    loader = new_parts()[1]
    loader.sampler.set_features(torch.randn(61, 2))
    new_trainer(saver()).fit(Model(), DataLoader(loader.dataset, 6, sampler=loader.sampler))
    resumed = fit(ckpt_path="saved/step=4.ckpt", every_n_epochs=3, loader=WORKERS)
    wanted = drawn_from(embeddings_in("saved/step=4.ckpt"), 1)
    torch.testing.assert_close(pairs(resumed.seen, 1), wanted, rtol=1e-5, atol=0)


def test_the_remedy_for_resuming_with_workers_and_no_callback():
    class OwnLoader(Model):
        def train_dataloader(self):
            loader = new_parts(loader={"num_workers": 1})[1]
            loader.sampler.set_features(INPUTS)
            loader.sampler.set_epoch(self.trainer.fit_loop.epoch_progress.current.processed)
            return loader

    whole, resumed = OwnLoader(), OwnLoader()
    new_trainer(saver()).fit(whole)
    new_trainer().fit(resumed, ckpt_path="saved/step=4.ckpt")
    assert resumed.seen == whole.seen[4:]


def test_the_stored_sample_opens():
    fit(saver(), every_n_epochs=3)
    checkpoint, state = torch.load("saved/step=4.ckpt"), torch.load(SAMPLE, weights_only=True)
    checkpoint["callbacks"][KEY] = state
    torch.save(checkpoint, "old.ckpt")
    resumed = fit(ckpt_path="old.ckpt", every_n_epochs=3)
    stored = state["sampler"]["draws"][1]
    wanted = zip(stored["rows"].tolist(), stored["weights"].float().tolist(), strict=True)
    assert pairs(resumed.seen, 1) == list(wanted)
    callback, loader = new_parts()
    callback.load_state_dict(state)
    loader.sampler.set_epoch(1)
    assert list(loader.sampler) == stored["rows"].tolist()
    with pytest.raises(ValueError, match="Upgrade torchlvs"):
        callback.load_state_dict({**state, "version": 2})
