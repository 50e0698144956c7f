"""The simulated accelerator refuses what a real one refuses, or the tests on it prove nothing."""

import copy

import lightning
import numpy as np
import pytest
import torch


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize(
    "mistake",
    [
        lambda there, here: there + here,
        lambda there, here: there @ here,
        lambda there, here: torch.cat([there, here]),
        lambda there, here: here[there.long()],
        lambda there, here: there.index_select(0, here.long()),
        lambda there, here: here.sum().add_(there.sum()),
        lambda there, here: there.__setitem__([0, 1, 2], here),
        lambda there, here: np.asarray(there),
        lambda there, here: there.normal_(generator=torch.Generator()),
    ],
)
def test_mixing_devices_is_refused(accelerator, mistake, inference):
    with torch.inference_mode(inference):
        mistake(torch.ones(3), torch.ones(3))
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mistake(torch.ones(3, device=accelerator.device), torch.ones(3))


def test_float64_is_there_or_refused(accelerator):
    values = torch.arange(3, device=accelerator.device)
    if accelerator.has_float64:
        assert values.double().tolist() == [0, 1, 2]
    else:
        for widen in (values.double, lambda: values.to("cpu", torch.float64)):
            with pytest.raises(TypeError, match="no float64"):
                widen()


@pytest.mark.parametrize("inference", [False, True])
def test_waits_are_counted(accelerator, inference):
    with torch.inference_mode(inference), accelerator.watch() as seen:
        values = torch.tensor([1.0, 2.0], device=accelerator.device)
        identity = torch.eye(2, device=accelerator.device)
        total = (identity @ values * torch.tensor(2.0)).sum()
        assert (len(seen.synchronisations), len(seen.uploads), len(seen.products)) == (0, 1, 1)
        assert (total.item(), bool(total > 0), values[values > 1].tolist()) == (6, True, [2])
    assert len(seen.synchronisations) == 4


def test_a_model_trains_as_on_the_cpu(accelerator):
    features, here = torch.randn(8, 3), torch.nn.Linear(3, 2, bias=False)
    here = torch.nn.Sequential(here, torch.nn.BatchNorm1d(2), torch.nn.Linear(2, 1))
    there = copy.deepcopy(here)
    for model, device in ((here, "cpu"), (there, accelerator.device)):
        optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
        model.to(device)(features.to(device)).square().mean().backward()
        optimiser.step()
    torch.testing.assert_close(copy.deepcopy(there).cpu()[0].weight, here[0].weight)
    with torch.autocast(accelerator.device.type, torch.float16):
        assert there(features.to(accelerator.device)).dtype == torch.float16


def test_the_device_has_its_own_generator(accelerator):
    before = torch.get_rng_state()
    first, second = (torch.rand(3, device=accelerator.device).tolist() for _ in range(2))
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(0)
    assert torch.rand(3, device=accelerator.device).tolist() == first != second


def test_lightning_trains_on_it(accelerator):
    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(3, 1)

        def training_step(self, batch):
            devices.add(batch.device)
            return self.layer(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    devices, model = set(), Model()
    before = model.layer.weight.detach().clone()
    trainer = lightning.Trainer(max_epochs=1, barebones=True, **accelerator.trainer_options())
    trainer.fit(model, torch.utils.data.DataLoader(torch.randn(8, 3), 4))
    assert devices == {accelerator.device}
    assert not torch.equal(model.layer.weight, before)
