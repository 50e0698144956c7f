"""Where the work runs, how blocks get there, and how often the host waits."""

from functools import partial

import pytest
import torch

from tests.accelerator import streams
from tests.accelerator.backend import simulated
from torchlvs import LogisticHead, Pool, RidgeHead
from torchlvs.devices import send_blocks
from torchlvs.linalg import rows


def fit(features, ridge="auto"):
    head = RidgeHead(features.shape[1], ridge=ridge, device=features.device)
    head.fit(features, torch.arange(len(features)), torch.arange(len(features)) % 3)


PASSES = {
    "pool": lambda features: Pool(features).leverage(ridge=1.0),
    "bfloat16": lambda features: Pool(features.bfloat16()),
    "predict": lambda features: RidgeHead(4, device=features.device).predict(features),
    "classify": lambda features: LogisticHead(4, 2, device=features.device).predict(features),
    "fit": fit,
    "careful fit": lambda features: fit(features[:, :1] + 3e-5 * features, ridge=0.0),
}


@pytest.mark.parametrize("name", PASSES)
def test_the_host_waits_no_more_often_for_more_blocks(name, accelerator, monkeypatch):
    if "fit" in name and not accelerator.has_float64:
        pytest.skip("the rows go to the CPU")
    monkeypatch.setattr(rows, "_ACCELERATOR_BLOCK_CELLS", 8 * 48)
    monkeypatch.setattr(rows, "_MIN_BLOCK_ROWS", 1)
    monkeypatch.setattr("torchlvs.linalg.gram._SMALL_POOL_FLOPS", 0)
    waits, products = [], []
    for count in (60, 130):
        features = torch.randn(count, 4).to(accelerator.device)
        with accelerator.watch() as seen:
            PASSES[name](features)
        waits.append(seen.synchronisations + seen.uploads)
        products.append(len(seen.products))
    assert waits[0] == waits[1]
    assert products[0] < products[1]


@pytest.mark.parametrize("make", [RidgeHead, partial(LogisticHead, num_classes=2, ridge=1.0)])
def test_a_head_computes_on_its_own_device(make, accelerator):
    features, targets = torch.randn(12, 2), torch.arange(12) % 2
    here, there = make(2, dtype=torch.float64), make(2, device=accelerator.device)
    moved = features.to(accelerator.device)
    with accelerator.watch() as on_host:
        here.fit(moved, targets)
        assert here.predict(moved).device == accelerator.device
    with accelerator.watch() as fitting:
        there.fit(features, targets)
    with accelerator.watch() as predicting:
        assert there.predict(features.double()).is_cpu
    computed = [bool(seen.products) for seen in (on_host, fitting, predicting)]
    assert computed == [False, accelerator.has_float64, True]
    for head, given in ((here, moved), (there, features), (there, features.double())):
        assert head(given).device == given.device
        torch.testing.assert_close(head(given).cpu().float(), here(features).float())


def test_a_block_travels_from_a_compact_copy_and_only_a_few_blocks_ahead():
    column_major = torch.randn(3, 40).T
    with simulated() as accelerator, pytest.MonkeyPatch.context() as patch:
        copying, working = streams.Stream(), streams.Stream()
        patch.setattr(torch.sim, "Stream", lambda _: copying)
        patch.setattr(torch.sim, "current_stream", lambda _: working)
        blocks = column_major.split(5)
        for block, arrived in zip(blocks, send_blocks(blocks, accelerator.device), strict=True):
            assert torch.equal(arrived.cpu(), block)
            assert arrived.recorded_on is working
            assert sum(not event.is_done for event in working.events) <= 2
    assert [source.untyped_storage().nbytes() for source in copying.sources] == [5 * 3 * 4] * 8
