"""What can be checked about accelerators on a machine without one."""

from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchlvs import Pool, RidgeHead
from torchlvs.linalg import devices
from torchlvs.linalg.frame import Frame
from torchlvs.linalg.moments import sum_moments, triangular_factor
from torchlvs.linalg.norms import measure_norms
from torchlvs.linalg.rows import Rows


class FakeRows:
    """Blocks on the meta device, which has no values: a pass that read one would raise."""

    num_rows, num_columns, block_size, local = 900, 300, 400, range(900)

    def __init__(self, dtype):
        self.dtype, self.visited = dtype, 0

    def device_for(self, dtype):
        return torch.device("meta")

    def scan(self, title, dtype, visit, scratch):
        for start in range(0, 900, 400):
            span = slice(start, min(900, start + 400))
            visit(span, torch.empty(span.stop - start, 300, dtype=self.dtype, device="meta"))
            self.visited += 1
        raise StopIteration


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("scale", [1.0, 4.0])
def test_no_pass_waits_for_a_value_or_mixes_devices(dtype, scale):
    rows, zeros = FakeRows(dtype), torch.zeros(300, dtype=torch.float64)
    frame, matrix = Frame(zeros, zeros + scale, torch.tensor([3])), torch.eye(300).double()
    for run in (
        lambda: sum_moments(rows, frame, torch.float32),
        lambda: measure_norms(rows, frame, zeros, matrix, torch.float32, matrix[:, :2]),
        lambda: triangular_factor(rows, frame, centre=True),
    ):
        with pytest.raises(StopIteration):
            run()
    assert rows.visited == 9


def test_the_head_runs_on_fake_cuda():
    with FakeTensorMode():
        head = RidgeHead(4, 2, device="cuda")
        out = head(torch.empty(7, 4, device="cuda", dtype=torch.float16))
    assert (out.device.type, out.shape, out.dtype) == ("cuda", (7, 2), torch.float32)


def test_float64_work_leaves_a_device_that_has_none():
    mps = torch.device("mps")
    assert devices.device_for(mps, torch.float64).type == "cpu"
    assert devices.device_for(mps, torch.float32) == mps


def test_cuda_copies_run_on_a_side_stream_and_only_a_few_blocks_ahead():
    calls = mock.Mock()
    calls.block.device = torch.device("cpu")
    with mock.patch.multiple(
        torch.cuda,
        Stream=lambda _: calls.copying,
        current_stream=lambda _: calls.working,
        stream=lambda _: nullcontext(),
    ):
        for _ in devices.send_blocks([calls.block] * 5, torch.device("cuda")):
            calls.compute()
    steps = [name.split(".")[-1] for name, _, _ in calls.mock_calls]
    block = ["pin_memory", "to", "wait_stream", "record_stream", "compute", "record_event"]
    assert steps == 3 * block + 2 * ["synchronize", *block]
    calls.block.pin_memory().to.assert_called_with(torch.device("cuda"), non_blocking=True)


@pytest.mark.skipif(
    not hasattr(torch.backends.cuda.matmul, "fp32_precision"), reason="needs torch 2.9"
)
def test_tf32_set_per_backend_is_off_during_a_pass_and_back_after_it(monkeypatch):
    seen, scan = [], Rows._blocks

    def noting(self, title):
        seen.append(torch.backends.cuda.matmul.fp32_precision)
        return scan(self, title)

    monkeypatch.setattr(Rows, "_blocks", noting)
    switch = torch.backends.cuda.matmul
    before, switch.fp32_precision = switch.fp32_precision, "tf32"
    try:
        Pool(torch.randn(20, 3))
        assert (seen, switch.fp32_precision) == (["ieee", "ieee"], "tf32")
    finally:
        switch.fp32_precision = before
