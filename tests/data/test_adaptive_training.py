"""The adaptive sampler in a plain loop."""

import copy
import itertools
import pickle
import warnings
from pathlib import Path

import pytest
import scipy.sparse
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.data.test_sampler import through_a_file
from torchlvs import LeveragedVolumeSampler, WeightedDataset

INPUTS = torch.randn(75, 3, generator=torch.Generator().manual_seed(0))
DATASET = TensorDataset(INPUTS, (INPUTS[:, 0] > INPUTS[:, 1] ** 2).long())
SAMPLE = Path(__file__).parent.parent / "samples" / "adaptive-sampler-v1.pt"


class Run:
    def __init__(self, make=DataLoader, device="cpu", seed=0, batch_size=8, **options):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 2)).to(device)
        self.sampler = LeveragedVolumeSampler(DATASET, 75, adaptive=True, draw_size=8, seed=seed)
        self.sampler.watch(self.model[-1])
        dataset = WeightedDataset(DATASET, rows=True)
        self.loader = make(dataset, batch_size, sampler=self.sampler, **options)
        self.device, self.seen = device, []

    def losses(self, inputs, labels):
        return nn.functional.cross_entropy(self.model(inputs), labels, reduction="none")

    def backward(self, inputs, labels, weights, rows):
        losses = self.losses(inputs, labels)
        self.sampler.observe(rows, losses)
        (weights * losses).mean().backward()

    def steps(self):
        for (inputs, labels), weights, rows in itertools.chain.from_iterable(
            itertools.repeat(self.loader)
        ):
            self.seen.append((rows.tolist(), weights.tolist()))
            moved = (part.to(self.device, non_blocking=True) for part in (inputs, labels, weights))
            self.backward(*moved, rows)
            with torch.no_grad():
                for parameter in self.model.parameters():
                    parameter -= 0.3 * parameter.grad
                    parameter.grad = None
            yield

    def train(self, steps=25):
        list(itertools.islice(self.steps(), steps))
        return self.seen


def test_training_meets_hard_rows_more_often():
    run = Run()
    later = run.train(100)[80:]
    counts = torch.tensor([row for rows, _ in later for row in rows]).bincount(minlength=75)
    assert torch.corrcoef(torch.stack([counts, run.losses(*DATASET[:]).sqrt()]))[0, 1] > 0.6


def test_workers_change_nothing():
    assert Run(num_workers=1, persistent_workers=True).train() == Run().train()


def test_the_order_depends_on_what_is_watched():
    unwatched = Run()
    unwatched.sampler.watch(None)
    assert not unwatched.model[-1]._forward_hooks
    assert unwatched.train()[:10] == Run().train()[:10]
    assert unwatched.seen[10] != Run().train()[10]


def test_a_changing_loss_scale_and_a_late_observe_change_nothing():
    class Scaled(Run):
        def backward(self, inputs, labels, weights, rows):
            scale, losses = 2.0 ** (len(self.seen) % 17), self.losses(inputs, labels)
            ((weights * losses).mean() * scale).backward()
            with torch.no_grad():
                self.model(INPUTS)  # an evaluation in between
            self.sampler.observe(rows.numpy(), losses.detach()[:, None])
            for parameter in self.model.parameters():
                parameter.grad /= scale

    assert Scaled().train() == Run().train()


def test_accumulated_and_overflowing_steps_under_autocast():
    class Mixed(Run):
        def backward(self, inputs, labels, weights, rows):
            total = 0
            for half in torch.arange(len(rows)).chunk(2):
                with torch.autocast("cpu"):
                    losses = self.losses(inputs[half], labels[half])
                    self.sampler.observe(rows[half], losses)
                total = total + (weights[half] * losses).sum() / len(rows)
            overflows = len(self.seen) == 2
            (total * (torch.inf if overflows else 1)).backward()
            if overflows:
                self.model.zero_grad(set_to_none=False)

    run = Mixed()
    skipped = run.train(11)[1][0]
    has_none = ~run.sampler.state_dict()["sketches"].bool().any(1)
    assert has_none.nonzero()[:, 0].tolist() == sorted(skipped)


def test_a_compiled_step_changes_nothing():
    run = Run(drop_last=True)

    @torch.compile(backend="aot_eager")
    def loss_of(inputs, labels, weights, rows):
        losses = run.losses(inputs, labels)
        run.sampler.observe(rows, losses)
        return (weights * losses).mean()

    run.backward = lambda *batch: loss_of(*batch).backward()
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert run.train() == Run(drop_last=True).train()


def test_a_step_never_waits_for_the_device(accelerator):
    run = Run(device=accelerator.device, batch_size=1)
    steps = run.steps()
    with accelerator.watch() as seen:
        list(itertools.islice(steps, 66))  # enough for the journal to join its entries
        run.sampler.state_dict()
        run.sampler.watch(None)
        on_device = torch.ones(2, device=accelerator.device)
        run.sampler.observe(on_device.long(), on_device)
    assert (seen.synchronisations, seen.uploads) == ([], [])
    with accelerator.watch() as seen:
        run.sampler.set_epoch(1)
        assert max(index.weight for index in run.sampler) > 1
    assert 0 < len(seen.synchronisations) <= 10


def test_a_device_serves_the_rows_of_the_cpu(device):
    wanted = Run(batch_size=25).train(4)[3][0]
    assert Run(device=device, batch_size=25).train(4)[3][0] == wanted


@pytest.mark.filterwarnings("ignore:.*set_vital")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (DataLoader, {}),
        (DataLoader, {"drop_last": True}),
        (DataLoader, {"num_workers": 1, "persistent_workers": True}),
        (StatefulDataLoader, {"num_workers": 1, "persistent_workers": True}),
    ],
    ids=["plain", "drop_last", "workers", "stateful"],
)
def test_a_resumed_run_continues_exactly(make, options):
    def owner(run):
        return run.sampler if make is DataLoader else run.loader

    whole, states = Run(make, **options), []
    for _ in itertools.islice(whole.steps(), 34):
        states.append(through_a_file([whole.model.state_dict(), owner(whole).state_dict()]))
    for done in (3, len(whole.loader) - 1, len(whole.loader), len(whole.loader) + 7):
        resumed = Run(make, seed=1, **options)
        resumed.model.load_state_dict(states[done - 1][0])
        owner(resumed).load_state_dict(states[done - 1][1])
        assert resumed.train(34 - done) == whole.seen[done:]


def test_a_state_is_not_changed_by_later_steps():
    run = Run()
    steps = run.steps()
    list(itertools.islice(steps, 13))
    state = run.sampler.state_dict()
    before = copy.deepcopy([state[key] for key in ("losses", "sketches", "journal")])
    list(itertools.islice(steps, 13))
    torch.testing.assert_close([state[key] for key in ("losses", "sketches", "journal")], before)


def test_the_stored_sample_opens():
    state, sampler = torch.load(SAMPLE, weights_only=True), Run(seed=1).sampler
    sampler.load_state_dict(state)
    assert list(sampler) == state["draws"][0]["rows"][24:].tolist()
    for entry in state["journal"]:
        assert not torch.equal(state["losses"][entry["rows"]], entry["losses"])
    assert len({index.weight for index in sampler}) > 20
    with pytest.raises(ValueError, match=r"adaptive=True \(now False\)"):
        LeveragedVolumeSampler(DATASET, 75, draw_size=8).load_state_dict(state)


def test_a_watched_model_and_its_sampler_can_be_copied():
    run = Run()
    run.train(10)
    copy.deepcopy(run.model)(INPUTS).sum().backward()  # as an averaged model is
    twin = pickle.loads(pickle.dumps(run))
    assert twin.train(12) == run.train(12)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Linear(3, 2), (5, 3)),
        (nn.Linear(3, 2), (5, 4, 3)),
        (nn.Conv2d(3, 2, 1), (5, 3, 4, 2)),
        (nn.ConvTranspose1d(3, 2, 1), (5, 3, 4)),
        (nn.Sequential(nn.Conv2d(3, 2, 1)), (5, 3, 4, 2)),
    ],
    ids=["rows", "tokens", "pixels", "transposed", "in a container"],
)
def test_a_sketch_is_linear_in_the_layers_gradient(layer, shape):
    sampler = LeveragedVolumeSampler(range(40), 40, adaptive=True)
    sampler.watch(layer)
    gradients = []
    for _ in range(8):
        outputs = layer(torch.randn(shape))
        losses = (outputs - torch.randn_like(outputs)).square().flatten(1).sum(1)
        sampler.observe(range(5), losses)
        losses.sum().backward(retain_graph=True)
        weight = next(layer.parameters())
        gradients += [torch.autograd.grad(x, weight, retain_graph=True)[0] for x in losses]
    gradients = torch.stack(gradients).flatten(1).double()
    sketches = torch.cat([entry["sketches"] for entry in sampler.state_dict()["journal"]]).double()
    assert torch.linalg.matrix_rank(sketches, rtol=1e-5) == 6
    torch.testing.assert_close(
        gradients @ gradients.pinverse() @ sketches, sketches, atol=1e-4, rtol=0
    )


def test_a_layer_that_does_not_see_the_batch_is_reported():
    run = Run()
    run.model(INPUTS)
    with pytest.warns(UserWarning, match="got 2 rows, and the watched layer saw 75 rows"):
        run.sampler.observe([0, 1], [1.0, 2.0])


@pytest.mark.parametrize(
    ("rows", "losses", "message"),
    [
        ([0, 1], 0.5, 'reduction="none"'),
        ([0, 1], [[1.0, 2.0], [3.0, 4.0]], r"shape \(2, 2\) for 2 rows"),
        ([0.5, 1.5], [0, 1], r"observe\(rows, losses\)"),
        ([True, False], [1.0, 2.0], "torch.bool"),
        ([0, 75], [1.0, 2.0], "row 75.*has 75 rows"),
        ([-1, 0], [1.0, 2.0], "row -1"),
    ],
)
def test_bad_observations_are_named(rows, losses, message):
    with pytest.raises(ValueError, match=message):
        Run().sampler.observe(rows, losses)


def test_misuse_is_named():
    with pytest.raises(RuntimeError, match="adaptive=True"):
        LeveragedVolumeSampler(INPUTS, 8).observe([0], [1.0])
    with pytest.raises(TypeError, match="last layer itself"):
        Run().sampler.watch("head")
    with pytest.raises(TypeError, match="True or False"):
        LeveragedVolumeSampler(INPUTS, 8, adaptive="false")
    with pytest.raises(ValueError, match="no ridge"):
        LeveragedVolumeSampler(INPUTS, 8, adaptive=True, ridge=1.0)


def test_an_epoch_that_drop_last_has_finished_is_not_resumed():
    def one_pass(run):
        for (inputs, labels), weights, rows in run.loader:
            run.backward(inputs, labels, weights, rows)
        return run.sampler.epoch

    first, resumed = Run(drop_last=True), Run(drop_last=True)
    one_pass(first)
    resumed.sampler.load_state_dict(first.sampler.state_dict())
    assert one_pass(resumed) == 1


def test_only_whole_passes_without_losses_are_warned_of():
    run = Run()
    next(iter(run.loader))  # a look at one batch
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        list(run.loader)
    with pytest.warns(UserWarning, match="no finite loss"):
        list(run.loader)


def test_the_rows_of_a_source_are_counted_or_it_is_refused():
    sampler = LeveragedVolumeSampler(scipy.sparse.eye(9, 4, format="csr"), 9, adaptive=True)
    assert sorted(sampler) == list(range(9))
    with pytest.raises(TypeError, match=r"range\(75\)"):
        LeveragedVolumeSampler(75, 8, adaptive=True)

    class Splits(dict):  # as a DatasetDict
        shape = property(lambda self: {name: part.shape for name, part in self.items()})

    with pytest.raises(TypeError, match=r"splits \['train', 'test'\]"):
        LeveragedVolumeSampler(Splits(train=INPUTS, test=INPUTS), 8, adaptive=True)
