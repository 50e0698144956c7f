from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torchlvs import RidgeHead, select
from torchlvs.lowrank import NystromFeatures


def test_inner_products_approximate_the_kernel_on_new_rows_too(device):
    rows, new = torch.rand(2, 300, 2).to(device) + 100
    module = NystromFeatures(2, 40, bandwidth=0.5, device=device)
    with torch.device("meta"), torch.autocast("cpu"):
        mapped = module.fit(rows, seed=0)(new)
    assert (mapped.dtype, mapped.device) == (torch.float32, device)
    new = new.cpu().double()
    expected = torch.exp(-2 * (new[:, None] - new).square().sum(2))
    assert torch.allclose((mapped @ mapped.T).cpu().double(), expected, atol=1e-3)


def test_three_lines_fit_a_curved_target_that_a_linear_head_cannot():
    rows = torch.rand(3000, 2) * 4
    targets = rows[:, 0].mul(2).sin() * rows[:, 1]

    def error(features):
        chosen = select(features, 150, seed=0)
        head = RidgeHead(features.shape[1], ridge=chosen.ridge)
        head.fit(features[chosen.indices], targets[chosen.indices], chosen.weights)
        return (head(features)[:, 0] - targets).square().mean() / targets.var()

    assert error(NystromFeatures(2, 50).fit(rows, seed=0)(rows)) < 0.01
    assert error(rows) > 0.5


def test_another_kernel_is_reproduced_and_columns_past_its_rank_are_zero():
    rows = torch.randn(50, 3, dtype=torch.float64)
    module = NystromFeatures(3, 5, kernel=lambda a, b: a @ b.T, dtype=torch.float64)
    mapped = module.fit(rows)(rows)
    assert torch.allclose(mapped @ mapped.T, rows @ rows.T)
    assert not mapped[:, 3:].any()


def test_it_takes_arrays_frames_and_batches_and_passes_gradients():
    rows = torch.randn(30, 2, dtype=torch.float64)
    module = NystromFeatures(2, 6, dtype=torch.float64).fit(pd.DataFrame(rows.numpy()), seed=0)
    assert torch.allclose(module(rows.numpy()), module(rows.view(5, 6, 2)).flatten(0, 1))
    assert torch.autograd.gradcheck(module, rows[:2].requires_grad_())


def test_identical_rows_give_one_constant_feature():
    mapped = NystromFeatures(2, 3).fit(torch.ones(10, 2))(torch.ones(1, 2))
    assert mapped.abs().tolist() == [[1, 0, 0]]


def test_the_first_stored_format_still_loads():
    module = NystromFeatures(1, 2)
    path = Path(__file__).parent.parent / "samples" / "nystrom-v1.pt"
    module.load_state_dict(torch.load(path, weights_only=True))
    mapped = module(torch.tensor([[0.0], [2.0]]))
    assert np.allclose(mapped @ mapped.T, [[1, np.exp(-0.5)], [np.exp(-0.5), 1]])


def test_misuse_is_refused_and_leaves_the_fit_alone():
    module, rows = NystromFeatures(2, 4), torch.randn(20, 2)
    with pytest.raises(RuntimeError, match="Call fit first"):
        module(rows)
    expected, broken = module.fit(rows)(rows), rows.clone()
    broken[7, 1] = torch.nan
    for call in (module.fit, module):
        with pytest.raises(ValueError, match="nan in row 7"):
            call(broken)
        with pytest.raises(ValueError, match="in_features=2"):
            call(torch.randn(20, 3))
    assert torch.equal(module(rows), expected)
    with pytest.raises(ValueError, match="bandwidth"):
        NystromFeatures(2, 4, bandwidth=0)


def test_frames_are_matched_by_name_also_after_loading():
    frame = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["area", "rooms"])
    module, loaded = NystromFeatures(2, 6).fit(frame, seed=0), NystromFeatures(2, 6)
    loaded.load_state_dict(module.state_dict())
    assert torch.equal(loaded(frame[["rooms", "area"]]), module(frame))
    with pytest.raises(ValueError, match="lacks 'rooms'"):
        module(frame.rename(columns={"rooms": "age"}))


def test_precision_that_the_module_would_lose_is_named():
    seconds = 1.7e9 + np.arange(200.0)[:, None]
    with pytest.warns(UserWarning, match="Standardise the columns") as caught:
        NystromFeatures(1, 4).fit(seconds, seed=0)
    assert caught[0].filename == __file__
    module = NystromFeatures(1, 4).fit(seconds - 1.7e9)
    for call in (module.fit, module):
        with pytest.raises(ValueError, match=r"too large for torch\.float32"):
            call(seconds * 1e40)
    with pytest.raises(TypeError, match="floating"):
        NystromFeatures(1, 4, dtype=torch.int64)


def test_the_host_waits_no_more_often_for_more_landmarks_or_rows(accelerator):
    def waits(num_rows, landmarks):
        rows = torch.randn(num_rows, 3).to(accelerator.device)
        module = NystromFeatures(3, landmarks, device=accelerator.device)
        with accelerator.watch() as seen:
            module.fit(rows, seed=0)(rows)
        return len(seen.synchronisations)

    assert waits(300, 12) == waits(50, 3)


def test_an_accelerator_stops_at_the_rank_as_a_cpu_does(accelerator):
    rows = torch.randn(20, 2)
    found, expected = (
        NystromFeatures(2, 5, kernel=lambda a, b: a @ b.T, device=device).fit(rows, seed=0)
        for device in (accelerator.device, "cpu")
    )
    assert torch.equal(found.landmarks.cpu(), expected.landmarks)
    assert found.whitening.cpu().any(0).tolist() == [True, True, False, False, False]
