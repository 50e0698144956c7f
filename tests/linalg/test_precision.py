"""The user's code runs in the user's precision, ours in ours, and no flag is left changed."""

from contextlib import nullcontext

import pytest
import torch

from torchlvs import Pool, RidgeHead, select
from torchlvs.devices import HOST, full_precision
from torchlvs.precision import MatmulFlags

has_switches = pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9"
)


@pytest.fixture(autouse=True)
def restored_flags():
    flags = MatmulFlags.current()
    yield
    flags.apply()


@has_switches
@pytest.mark.parametrize("parent", [torch.backends, torch.backends.cudnn])
@pytest.mark.parametrize("set_itself", [False, True])
def test_a_switch_follows_its_parent_after_a_pass_as_before(parent, set_itself):
    products = torch.backends.cuda.matmul
    parent.fp32_precision = "tf32"
    if set_itself:
        products.fp32_precision = "tf32"
    with full_precision(HOST):
        assert products.fp32_precision == torch.backends.mkldnn.matmul.fp32_precision == "ieee"
    Pool(lambda: [torch.eye(3)])
    assert products.fp32_precision == "tf32"
    parent.fp32_precision = "ieee"
    assert products.fp32_precision == ("tf32" if set_itself else "ieee")


@pytest.mark.parametrize("setting", ["high", "medium"])
def test_a_stream_keeps_its_matmul_precision(setting):
    seen = set()

    def blocks():
        seen.add(torch.get_float32_matmul_precision())
        yield torch.eye(3)

    torch.set_float32_matmul_precision(setting)
    Pool(blocks)
    with full_precision(HOST):
        assert torch.get_float32_matmul_precision() == "highest"
    assert seen == {setting} == {torch.get_float32_matmul_precision()}


@pytest.mark.parametrize("held", ["by the caller", "across yield", "with inference mode"])
def test_a_model_under_autocast_streams_the_features_that_it_would_store(held):
    model, inputs = torch.nn.Linear(128, 128), torch.randn(4400, 128)  # enough for float32 passes

    def autocast(enabled):
        return torch.autocast("cpu") if enabled else nullcontext()

    def blocks():
        inference = torch.inference_mode() if held == "with inference mode" else torch.no_grad()
        with autocast(held != "by the caller"), inference:
            for batch in inputs.split(2200):
                yield model(batch).float()

    with autocast(held == "by the caller"):
        stored, pool = torch.cat(list(blocks())), Pool(blocks)
        head = RidgeHead(128, ridge=1.0).fit(blocks, inputs[:, 0])
        assert torch.equal(head.predict(blocks), head.predict(stored))
    assert torch.equal(pool.leverage(), Pool(stored).leverage())
    assert select(pool, 300, seed=0) == select(stored, 300, seed=0)
    state = torch.is_autocast_enabled("cpu"), torch.is_inference_mode_enabled()
    assert (*state, torch.is_grad_enabled()) == (False, False, True)
