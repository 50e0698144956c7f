import copy
import random

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, RichProgressBar, TQDMProgressBar
from lightning.pytorch.tuner import Tuner
from sklearn.linear_model import Ridge
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, Subset, default_collate

from tests.callback.training import (
    DATASET,
    INPUTS,
    TARGETS,
    Model,
    drawn_from,
    fit,
    new_parts,
    new_trainer,
    pairs,
    raw_inputs,
)
from torchlvs import LeveragedVolumeCallback, LeveragedVolumeSampler, WeightedDataset
from torchlvs.heads.logistic import LogisticHead


def with_snapshots(**options):
    """The trained model, and its embeddings and head at the start of each epoch."""
    snapshots = []

    def note(_, module):
        embeddings = copy.deepcopy(module.backbone).eval()(INPUTS).detach()
        snapshots.append((embeddings, copy.deepcopy(module.head)))

    return fit(LambdaCallback(on_train_epoch_start=note), **options), snapshots


@pytest.mark.parametrize("every_n_epochs", [1, 2, 10**9])
def test_rows_follow_the_last_pass_and_the_head_follows_each_draw(every_n_epochs):
    model, snapshots = with_snapshots(every_n_epochs=every_n_epochs, trainer={"max_epochs": 4})
    for epoch, (embeddings, head) in enumerate(snapshots):
        wanted = drawn_from(snapshots[epoch - epoch % every_n_epochs][0], epoch)
        np.testing.assert_allclose(pairs(model.seen, epoch), wanted, rtol=1e-5)
        rows, weights = map(list, zip(*wanted, strict=True))
        ridge = Ridge(0.5).fit(embeddings[rows], TARGETS[rows], np.multiply(weights, 61 / 24))
        np.testing.assert_allclose(head(embeddings)[:, 0], ridge.predict(embeddings), atol=1e-4)
    assert not np.allclose(pairs(model.seen, 3), drawn_from(snapshots[1][0], 3))


@pytest.mark.parametrize("persistent", [True, False])
def test_workers_change_nothing(persistent):
    loader = {"num_workers": 2, "persistent_workers": persistent}
    assert fit(loader=loader, draw_size=6).seen == fit(draw_size=6).seen


def test_a_second_fit_carries_on():
    callback, loader = new_parts(loader={"num_workers": 1}, num_workers=0)
    model, trainer = Model(learning_rate=0), new_trainer(callback)
    trainer.fit(model, loader)
    trainer.validate(model, verbose=False)
    trainer.fit_loop.max_epochs = 3
    trainer.fit(model, loader)
    assert model.seen == fit(model=Model(learning_rate=0), trainer={"max_epochs": 3}).seen


class Data(lightning.LightningDataModule):
    def setup(self, stage):
        self.rows = DATASET
        self.sampler = LeveragedVolumeSampler(self.rows, 24, seed=0)

    def train_dataloader(self):
        batches = BatchSampler(self.sampler, 6, drop_last=False)
        return DataLoader(WeightedDataset(self.rows), batch_sampler=batches, num_workers=1)


def test_a_data_module_that_reloads_and_whose_parts_are_named():
    callback = LeveragedVolumeCallback("sampler", "rows", embed="backbone", head="head")
    model = Model()
    new_trainer(callback, reload_dataloaders_every_n_epochs=1).fit(model, Data())
    assert model.seen == fit().seen


def test_one_loader_among_several():
    class TwoLoaders(Model):
        def training_step(self, batch):
            return super().training_step(batch["drawn"])

    callback, loader = new_parts()
    model = TwoLoaders()
    new_trainer(callback).fit(model, {"other": DataLoader(range(4)), "drawn": loader})
    assert model.seen == fit().seen


def test_transfer_hooks_see_the_form_of_a_training_batch():
    class Squashing(Model):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            (inputs, *rest), weights = batch
            return (inputs.tanh(), *rest), weights

    model = fit(model=Squashing(), embed=raw_inputs, head=None, trainer={"limit_val_batches": 0})
    np.testing.assert_allclose(pairs(model.seen, 0), drawn_from(INPUTS.tanh(), 0), rtol=1e-5)


@pytest.mark.parametrize(
    ("precision", "dtype"),
    [("bf16-mixed", torch.bfloat16), ("bf16-true", torch.bfloat16), ("64-true", torch.float64)],
)
def test_embedding_runs_at_the_trainers_precision(device, precision, dtype):
    if device.type in ("mps", "sim"):
        pytest.skip("Lightning lacks these precisions there")
    found = set()

    def embed(module, batch):
        embeddings = module.backbone(batch[0])
        found.add((embeddings.dtype, embeddings.device, embeddings.requires_grad))
        return embeddings

    options = {"precision": precision, "accelerator": device.type, "devices": 1}
    model = fit(embed=embed, trainer=options)
    assert found == {(dtype, device, False)}
    assert model.head.weight.abs().sum() > 0


@pytest.mark.filterwarnings("ignore:Found . module.s. in eval mode")
def test_embedding_leaves_modes_and_random_states_as_they_were():
    def embed(module, batch):
        assert not any(part.training for part in module.modules())
        return batch[0] + torch.rand(3) + random.random() + np.random.rand()  # noqa: NPY002

    def after_training(with_callback):
        lightning.seed_everything(1, verbose=False)
        callback, loader = new_parts(embed=embed, head=None)
        loader.sampler.set_features(INPUTS)
        model = Model()
        model.backbone[1].eval()
        new_trainer(*[callback] * with_callback).fit(model, loader)
        modes = [part.training for part in model.modules()]
        return modes, torch.rand(1), random.random(), np.random.rand()  # noqa: NPY002

    assert after_training(True) == after_training(False)


def test_a_logistic_head_is_refitted_on_the_drawn_rows():
    model, labels = Generic(), (TARGETS > 0).long()
    model.head = LogisticHead(3, 2)
    callback, loader = new_parts(embed=raw_inputs, targets=lambda batch: (batch[1] > 0).long())
    with pytest.warns(UserWarning, match="returned `None`"):
        new_trainer(callback, max_epochs=1, limit_val_batches=0).fit(model, loader)
    totals = torch.tensor(np.bincount(*zip(*drawn_from(INPUTS, 0), strict=True), minlength=61))
    rows = totals > 0
    wanted = LogisticHead(3, 2).fit(INPUTS[rows], labels[rows], totals[rows] * 61 / 24)
    torch.testing.assert_close(model.head(INPUTS), wanted(INPUTS), atol=1e-3, rtol=1e-3)
    assert (model.head(INPUTS).argmax(1) == labels).float().mean() > 0.7


def test_on_a_device_the_head_is_fitted_there_and_augmentation_is_seeded(accelerator):
    def noise_after(seed):
        found = []

        def embed(module, batch):
            found.append(torch.rand(3, device=accelerator.device).cpu())
            return batch[0].repeat(1, 2)[:, :5]

        torch.sim.manual_seed(seed)
        before, (callback, loader) = torch.sim.get_rng_state(), new_parts(embed=embed)
        options = {"max_epochs": 1, "limit_train_batches": 1, "limit_val_batches": 0}
        trainer = new_trainer(
            callback, accelerator="auto", **options, **accelerator.trainer_options()
        )
        model = Model()
        model.backbone[1] = torch.nn.Identity()  # the simulated device has no batch normalisation
        with accelerator.watch() as seen:
            trainer.fit(model, loader)
        assert torch.equal(torch.sim.get_rng_state(), before)
        assert (
            any("regression" in at or "head" in at for at in seen.products)
            or not accelerator.has_float64
        )
        return found

    torch.testing.assert_close(noise_after(1), noise_after(2))


def test_logged_figures():
    callback, loader = new_parts()
    model, trainer = Model(), new_trainer(callback)
    trainer.fit(model, loader)
    weights, logged = np.array(pairs(model.seen, 1))[:, 1], trainer.callback_metrics
    assert logged["lvs/rank"] == 6
    assert logged["lvs/max_weight"] == pytest.approx(weights.max())
    effective = weights.sum() ** 2 / (weights**2).sum()
    assert logged["lvs/effective_sample_size"] == pytest.approx(effective)
    assert logged["lvs/selection_seconds"] > 0


def test_the_progress_bar_is_of_the_trainers_kind(capsys):
    fit()
    assert "Embedding" not in "".join(capsys.readouterr())
    fit(TQDMProgressBar(), trainer={"enable_progress_bar": True})
    assert "Embedding" in capsys.readouterr().err
    bar = RichProgressBar()
    fit(bar, trainer={"enable_progress_bar": True})
    assert [task.finished for task in bar.progress.tasks if task.description == "Embedding"] == [
        True,
        True,
    ]


def test_the_learning_rate_finder_runs_before_there_are_embeddings():
    callback, loader = new_parts()
    model, trainer = Model(), new_trainer(callback, limit_val_batches=0)
    Tuner(trainer).lr_find(model, loader, num_training=4, update_attr=False)
    assert {weight for _, _, weights in model.seen for weight in weights} == {1.0}


class Generic(Model):
    def training_step(self, batch):
        return None


def head_after(dataset, collate=None, wrap=WeightedDataset, **options):
    sampler = LeveragedVolumeSampler(dataset, 24, seed=0)
    options = {"embed": "backbone", "head": "head", **options}
    loader = DataLoader(wrap(dataset), sampler=sampler, batch_size=6, collate_fn=collate)
    model = Generic()
    callback = LeveragedVolumeCallback(sampler, dataset, **options)
    new_trainer(callback, max_epochs=1, limit_val_batches=0).fit(model, loader)
    return model.head.weight


def pad(items):
    padded = pad_sequence([inputs for inputs, _ in items], batch_first=True)
    return padded[:, :3], torch.stack([target for _, target in items])


def pad_flat(weighted_items):
    items, weights = zip(*weighted_items, strict=True)
    return *pad(items), torch.stack(weights)


@pytest.mark.filterwarnings("ignore:.*returned `None`")
def test_datasets_as_people_have_them():
    import datasets

    dicts = [{"x": x, "mask": 1, "labels": y} for x, y in zip(INPUTS, TARGETS, strict=True)]
    ragged = [(torch.cat([x, torch.ones(int(row) % 3)]), y) for x, y, row in DATASET]
    table = datasets.Dataset.from_dict({"x": INPUTS, "score": TARGETS}).with_format("torch")
    heads = [
        head_after(dicts),
        head_after(dicts, targets="labels"),
        head_after(dicts, targets=lambda batch: batch["labels"]),
        head_after(table),
        head_after(Subset(DATASET, range(61))),
        head_after(DATASET, wrap=lambda plain: plain),
        head_after(ragged, WeightedDataset.collate(pad)),
        head_after(ragged, pad_flat),
        head_after(ragged, lambda batch: 0, collate_fn=pad),
        head_after(WeightedDataset(DATASET), default_collate),
    ]
    wanted = head_after(DATASET)
    assert wanted.abs().sum() > 0
    torch.testing.assert_close(heads, [wanted] * len(heads))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"embed": lambda _, batch: batch[0][:-1]}, ValueError, r"\(60, 3\) for a batch of 61"),
        ({"embed": lambda _, batch: torch.ones(61, 4, 5)}, ValueError, "pool or flatten"),
        ({"embed": lambda _, batch: batch}, TypeError, "as one tensor"),
        (
            {"embed": lambda _, batch: torch.eye(len(batch[0])), "batch_size": 40},
            ValueError,
            "40 columns for one batch and 21",
        ),
        ({"embed": "encoder"}, ValueError, "Choose from.*backbone"),
        ({"embed": torch.nn.Identity()}, TypeError, "name of a submodule"),
        ({"head": "backbone"}, TypeError, "Name a RidgeHead"),
        ({"head": Model().head}, TypeError, "Pass its name"),
        ({"targets": "price"}, ValueError, "Pass targets"),
        ({"every_n_epochs": 0}, ValueError, "every_n_epochs"),
    ],
)
def test_bad_arguments_name_the_fix(options, error, message):
    model = Model()
    with pytest.raises(error, match=message):
        fit(model=model, **options)
    assert model.backbone.training


def test_a_diverged_model_is_reported():
    with pytest.raises(ValueError, match=r"NaN or infinity for row 0.*learning rate"):
        fit(model=Model(learning_rate=float("inf")))


@pytest.mark.parametrize("other", [None, LeveragedVolumeSampler(INPUTS, 24, seed=0)])
def test_a_loader_with_another_sampler_is_refused(other):
    callback, own = new_parts()
    with pytest.raises(ValueError, match="does not use the callback's sampler"):
        new_trainer(callback).fit(Model(), DataLoader(WeightedDataset(DATASET), sampler=other))
    with pytest.raises(RuntimeError, match="no features"):
        list(own.sampler)


def test_a_forgotten_callback_is_reported():
    with pytest.raises(RuntimeError, match="add a LeveragedVolumeCallback"):
        new_trainer().fit(Model(), new_parts()[1])


def test_parts_that_do_not_belong_together_are_refused():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(DATASET)

    callback, loader = new_parts()
    fewer = Subset(DATASET, range(50))
    with pytest.raises(ValueError, match="callback's dataset has 50 rows"):
        LeveragedVolumeCallback(loader.sampler, fewer, embed="backbone")
    with pytest.raises(ValueError, match="loader's dataset has 50 rows"):
        new_trainer(callback).fit(Model(), DataLoader(fewer, sampler=loader.sampler))
    with pytest.raises(TypeError, match="map-style"):
        LeveragedVolumeCallback(loader.sampler, Stream(), embed="backbone")
    with pytest.raises(TypeError, match="Pass the LeveragedVolumeSampler"):
        LeveragedVolumeCallback(loader, DATASET, embed="backbone")
    with pytest.raises(ValueError, match="attribute 'nothing'"):
        new_trainer(LeveragedVolumeCallback("nothing", DATASET, embed="head")).fit(Model(), loader)
