"""Fabric, Accelerate and Lightning in one process. test_ranks.py has them on two ranks."""

import copy
import itertools

import pytest
import torch
from lightning.pytorch.tuner import Tuner
from torch.utils.data import BatchSampler, DataLoader

from tests.callback import frameworks
from tests.callback.frameworks import Job, Module
from tests.callback.training import new_trainer
from torchlvs import LeveragedVolumeCallback, LeveragedVolumeSampler

pytestmark = pytest.mark.filterwarnings(
    "ignore:You're resuming from a", "ignore:Be aware that when"
)


def in_a_plain_loop(adaptive):
    job = Job(adaptive)
    job.watch()
    for batch in itertools.chain(*[job.loader] * frameworks.EPOCHS):
        job.optimiser.zero_grad()
        job.loss(job.model, batch).backward()
        job.optimiser.step()
    return job.seen


@pytest.mark.parametrize(
    ("name", "adaptive", "options"),
    [
        ("Fabric", True, {}),
        ("Accelerate", True, {}),
        ("Accelerate", False, {}),
        ("Lightning", True, {"num_workers": 1, "persistent_workers": True}),
    ],
)
def test_whole_and_resumed_runs_serve_the_rows_of_a_plain_loop(name, adaptive, options):
    whole, resumed = frameworks.FRAMEWORKS[name](adaptive, 1, "saved", **options)
    assert whole == in_a_plain_loop(adaptive)
    assert resumed == {start: whole[start:] for start in resumed}


def test_an_epoch_that_the_ranks_do_not_divide_is_known_to_be_finished_under_accelerate():
    from accelerate.data_loader import BatchSamplerShard

    def new_batches():
        sampler = LeveragedVolumeSampler(frameworks.INPUTS, 15, seed=0, num_replicas=2, rank=0)
        return sampler, BatchSamplerShard(BatchSampler(sampler, 4, False), num_processes=2)

    (first, batches), (second, resumed) = new_batches(), new_batches()
    assert len(list(batches)) == 2
    second.load_state_dict(first.state_dict())
    assert list(iter(resumed)) == list(batches)


def test_an_adaptive_callback_logs_its_gain_embeds_nothing_and_leaves_no_hook():
    job, calls = Job(adaptive=True), []
    job.model.register_forward_hook(lambda *_: calls.append(torch.is_grad_enabled()))
    trainer = new_trainer(LeveragedVolumeCallback(job.sampler, watch="net.2"))
    trainer.fit(Module(job), job.loader)
    assert calls == [True] * 16
    assert trainer.callback_metrics["lvs/estimated_gain"] > 1.2
    assert not job.model[-1]._forward_hooks


def test_arguments_of_the_other_law_are_named():
    adaptive, leveraged = Job(adaptive=True).sampler, Job(adaptive=False).sampler
    with pytest.raises(ValueError, match="adaptive=True"):
        LeveragedVolumeCallback(leveraged, watch="net.2", embed="net")
    with pytest.raises(TypeError, match="embed is missing"):
        LeveragedVolumeCallback(leveraged)
    with pytest.warns(UserWarning, match="last layer as watch"):
        LeveragedVolumeCallback(adaptive, embed="net")


class BesideALongerLoader(Module):
    def training_step(self, batch):
        return super().training_step(batch[0])


@pytest.mark.parametrize("adaptive", [True, False])
def test_each_cycle_of_the_shorter_loader_is_a_new_draw_and_resumes(adaptive):
    def run(*callbacks, ckpt_path=None, **options):
        job = Job(adaptive, **options)
        how = {"watch": "net.2"} if adaptive else {"embed": lambda _, batch: batch[0]}
        trainer = new_trainer(LeveragedVolumeCallback(job.sampler, **how), *callbacks)
        loaders = [job.loader, DataLoader(range(20))]
        trainer.fit(BesideALongerLoader(job), loaders, ckpt_path=ckpt_path)
        return job.seen

    whole = run(frameworks.ModelCheckpoint(".", "{step}", save_top_k=-1, every_n_train_steps=2))
    assert len({tuple(batch) for batch in whole}) == len(whole) == 40
    assert run(ckpt_path="step=30.ckpt") == whole[30:]
    assert run(ckpt_path="step=28.ckpt", num_workers=int(adaptive)) == whole[28:]  # between two


def test_a_lightning_without_the_private_attribute_is_named():
    from torchlvs.callback.private_api import restart_loaders

    trainer = new_trainer()
    del trainer.fit_loop._data_fetcher
    with pytest.raises(RuntimeError, match=r"_data_fetcher.*Upgrade torchlvs"):
        restart_loaders(trainer)


def prepared(job, **options):
    from accelerate import Accelerator, DataLoaderConfiguration

    accelerator = Accelerator(cpu=True, dataloader_config=DataLoaderConfiguration(**options))
    return accelerator.prepare(job.loader)


@pytest.mark.filterwarnings("ignore:.*set_vital")
@pytest.mark.parametrize("adaptive", [True, False])
def test_accelerates_stateful_loader_and_the_sampler_do_not_both_skip(adaptive):
    job, resumed = Job(adaptive), Job(adaptive, seed=1)
    loader = prepared(job, use_stateful_dataloader=True)
    for step, batch in enumerate(itertools.chain(loader, loader, loader), 1):
        job.loss(job.model, batch)
        if step == 11:
            states = copy.deepcopy([loader.state_dict(), job.sampler.state_dict()])
    loader = prepared(resumed, use_stateful_dataloader=True)
    loader.load_state_dict(states[0])
    resumed.sampler.load_state_dict(states[1])
    for batch in itertools.chain(loader, loader):
        resumed.loss(resumed.model, batch)
    assert resumed.seen == job.seen[11:]


def test_passes_that_are_left_early_are_new_epochs_under_accelerate():
    def seen(wrap):
        job = Job(adaptive=True)
        loader = wrap(job)
        for steps in (3, 3, None, None):
            for batch in itertools.islice(loader, steps):
                job.loss(job.model, batch)
        return job.seen

    assert seen(prepared) == seen(lambda job: job.loader)


@pytest.mark.parametrize("by_name", [False, True])
def test_the_learning_rate_finder_leaves_no_losses_behind(by_name):
    job = Job(adaptive=True)
    module = Module(job)
    module.lr, module.configure_optimizers = 0.1, lambda: torch.optim.SGD(module.parameters(), 0.1)
    callback = LeveragedVolumeCallback("job.sampler" if by_name else job.sampler, watch="net.2")
    trainer = new_trainer(callback, max_epochs=frameworks.EPOCHS)
    Tuner(trainer).lr_find(module, job.loader, num_training=10, update_attr=False)
    job.seen.clear()
    trainer.fit(module, job.loader)
    assert job.seen == in_a_plain_loop(adaptive=True)
