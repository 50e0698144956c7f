import logging

import pytest


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.WARNING, "lightning.pytorch.utilities.rank_zero")


def pytest_itemcollected(item):
    for noise in (
        ".*does not have many workers",
        ".*LeafSpec",
        ".*set_vital",
        ".*no `val_dataloader`",
    ):
        item.add_marker(pytest.mark.filterwarnings(f"ignore:{noise}"))
