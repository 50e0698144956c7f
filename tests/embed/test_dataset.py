import copy
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchlvs.embed import embed_dataset

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def model():
    return nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 2))


class Masked(nn.Module):
    def forward(self, ids, mask=None):
        return ids * mask


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: x,
        lambda x: x.numpy(),
        lambda x: TensorDataset(x, torch.zeros(len(x))),
        lambda x: [{"label": 1, "pixels": row} for row in x],
    ],
)
def test_rows_come_in_order_and_nothing_is_changed(model, wrap):
    rows, before = torch.randn(25, 4), copy.deepcopy(model)
    model[2].eval()
    state = torch.get_rng_state()
    found = embed_dataset(model, wrap(rows), batch_size=8)
    assert torch.equal(torch.get_rng_state(), state)
    assert not found.requires_grad
    torch.testing.assert_close(found, before.eval()(rows))
    assert [part.training for part in model] == [True, True, False, True]
    assert torch.equal(model[1].running_mean, before[1].running_mean)


def test_a_layers_input_is_taken_on_the_modules_device(device):
    model, rows = nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 2)), torch.randn(25, 4)
    expected = model[0](rows).detach()
    found = embed_dataset(model.to(device), TensorDataset(rows, rows), before="1")
    torch.testing.assert_close(found, expected)
    assert not model[1]._forward_pre_hooks


def test_a_dicts_entries_go_to_the_arguments_that_name_them():
    items = [
        {"labels": 3, "mask": torch.eye(2)[at], "ids": torch.ones(2), "id": at} for at in (0, 1)
    ]
    assert torch.equal(embed_dataset(Masked(), items), torch.eye(2))
    own = embed_dataset(Masked(), items, embed=lambda module, batch: -batch["mask"])
    assert torch.equal(own, -torch.eye(2))


def test_a_bar_is_shown_on_request(model, capsys):
    embed_dataset(model, torch.randn(5, 4))
    assert capsys.readouterr().err == ""
    embed_dataset(model, torch.randn(5, 4), progress=True)
    assert "Embedding" in capsys.readouterr().err


def test_mistakes_are_explained(model):
    rows = torch.randn(6, 4)
    for call, message in [
        (lambda: embed_dataset(rows, model), "Pass an nn.Module"),
        (lambda: embed_dataset(model, DataLoader(rows)), r"loader's \.dataset"),
        (lambda: embed_dataset(model, rows[:0]), "no rows"),
        (lambda: embed_dataset(model, rows, before="head"), "Choose from"),
        (lambda: embed_dataset(model, rows, before="3", embed=lambda *_: 0), "ran 0 times"),
        (lambda: embed_dataset(nn.Identity(), torch.ones(6, 2, 3)), "pool or flatten"),
        (lambda: embed_dataset(nn.LSTM(4, 2), rows), "Pass a function as embed"),
        (lambda: embed_dataset(model, rows.index_fill(0, torch.tensor(4), torch.nan)), "row 4"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert model.training


def test_it_needs_neither_transformers_nor_lightning():
    code = """
import sys, torch
sys.modules.update(dict.fromkeys(["transformers", "PIL", "safetensors", "huggingface_hub", "lightning"]))
from torchlvs.embed import embed_dataset
print(embed_dataset(torch.nn.Identity(), torch.ones(3, 2)).shape)
"""  # noqa: E501
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "3, 2" in run.stdout
