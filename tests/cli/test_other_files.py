import gzip
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from safetensors.torch import save_file

from tests.cli.files import (
    HOUSES,
    SIZE,
    changed,
    coefficients,
    label,
    load,
    predictions,
    read,
    save,
    save_workbook,
    text,
)
from torchlvs import select
from torchlvs.cli.options import Overrides, Reading
from torchlvs.cli.pool_file import open_pool
from torchlvs.cli.tables import limits

pytestmark = pytest.mark.usefixtures("cli")

MATRIX = np.random.default_rng(0).normal(size=(SIZE, 6)).astype(np.float32)
TENSOR = torch.from_numpy(MATRIX)
TYPED_HOUSES = changed(changed(HOUSES, [1, 2, 3], float), [5], date.fromisoformat)
MATRIX_FILES = {
    "pool.npy": lambda path: np.save(path, MATRIX),
    "pool.npz": lambda path: np.savez_compressed(path, ids=np.arange(SIZE), features=MATRIX),
    "pool.safetensors": lambda path: save_file({"features": TENSOR}, path),
    "pool.pt": lambda path: torch.save({"features": TENSOR, "step": 3}, path),
    "lists.parquet": lambda path: pl.DataFrame({"e": MATRIX.tolist()}).write_parquet(path),
    "arrays.parquet": lambda path: pl.DataFrame({"e": MATRIX}).write_parquet(path),
}


def features_of(path, **reading):
    return open_pool(Path(path), Reading(**reading), Overrides()).features


@pytest.mark.parametrize("name", MATRIX_FILES)
def test_a_matrix_gives_the_rows_of_the_library_and_exact_predictions(cli, name):
    MATRIX_FILES[name](name)
    assert cli.select(name)["rows"] == select(MATRIX, 60, seed=1).indices.tolist()
    targets = MATRIX.astype(float) @ np.arange(6) + 2
    label("sheet.csv", targets)
    cli.fit(pool=name)
    np.save("new.npy", MATRIX[:5])
    for pool, count in ((name, SIZE), ("new.npy", 5)):
        cli("predict", "head.json", pool, "-o", "predictions.csv")
        np.testing.assert_allclose(predictions(), targets[:count], atol=1e-5)


def test_npy_is_memory_mapped():
    np.save("pool.npy", MATRIX)
    assert isinstance(features_of("pool.npy"), np.memmap)


def test_wide_half_precision_embeddings_get_a_ridge_and_a_narrow_sheet(cli):
    embeddings = (
        torch.randn(SIZE, 4) @ torch.randn(4, 100) + 0.1 * torch.randn(SIZE, 100)
    ).bfloat16()
    torch.save(embeddings, "pool.pt")
    assert cli.select("pool.pt", budget=30)["ridge"] > 0
    targets = embeddings.double().sum(1).numpy()
    assert len(label("sheet.csv", targets)[0]) == 8
    cli.fit(pool="pool.pt")
    cli("predict", "head.json", "pool.pt", "-o", "predictions.csv")
    assert np.std(predictions() - targets) < 0.2 * targets.std()


def test_a_column_of_a_matrix_can_be_excluded(cli):
    np.save("pool.npy", MATRIX)
    assert cli.select("pool.npy", "--exclude", "2")["features"] == 5
    targets = np.delete(MATRIX, 2, 1) @ np.arange(1.0, 6)
    label("sheet.csv", targets)
    np.testing.assert_allclose(coefficients(cli.fit(pool="pool.npy")), np.arange(1, 6), rtol=1e-4)


def test_a_changed_matrix_is_noticed(cli):
    np.save("pool.npy", MATRIX)
    cli.select("pool.npy")
    label("sheet.csv")
    np.save("pool.npy", np.r_[MATRIX[:-1], MATRIX[:1]])
    assert "has changed" in cli.fit_error(pool="pool.npy")


def test_typed_tables_give_the_features_of_their_text():
    save_workbook("pool.xlsx", Sales=[["Sales 2024"], [], *TYPED_HOUSES], Notes=[["By", "us"]])
    pl.read_csv(save("pool.csv", HOUSES), try_parse_dates=True).write_parquet("pool [1].parquet")
    for name in ("pool.xlsx", "pool [1].parquet"):
        np.testing.assert_allclose(features_of(name), read(HOUSES).features, atol=1e-12)


def test_numbers_in_a_workbook_keep_their_point_beside_text_with_commas():
    save_workbook("pool.xlsx", Data=[["a", "b"], [1.234, "0,5"], [2.345, "1,25"]])
    columns = open_pool(Path("pool.xlsx"), Reading(), Overrides()).coding.columns
    assert [column.mean for column in columns] == pytest.approx([1.7895, 0.875])


def test_several_parts_need_a_choice(cli):
    save_workbook("pool.xlsx", Old=TYPED_HOUSES[:30], New=TYPED_HOUSES)
    np.savez("pool.npz", Old=MATRIX[:30], New=MATRIX)
    for name in ("pool.xlsx", "pool.npz"):
        assert "'Old', 'New'" in cli.error("plan", name)
        assert cli("plan", name, "--part", "New")["pool_rows"] == SIZE


def test_parquet_keeps_text_beside_embeddings_in_the_sheet(cli):
    columns = {"text": [f"sentence {at}" for at in range(SIZE)], "e": MATRIX, "raw": [b"x"] * SIZE}
    pl.DataFrame(columns).write_parquet("pool.parquet")
    cli.select("pool.parquet")
    header, first, *_ = load("sheet.csv")
    assert (header[3:], first[3]) == (["text"], f"sentence {first[0]}")


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


FAULTY_FILES = {
    "code.pt": (lambda path: torch.save(Touch(), path), "could run code"),
    "code.npy": (lambda path: np.save(path, np.array([Touch()])), "Python objects"),
    "code.npz": (lambda path: np.savez(path, np.array([Touch()])), "no array of numbers"),
    "cube.npy": (lambda path: np.save(path, np.ones((2, 3, 4))), "shape (2, 3, 4)"),
    "gap.npy": (lambda path: np.save(path, np.r_[MATRIX, MATRIX[:1] * np.nan]), f"row {SIZE}"),
    "ragged.parquet": (
        lambda path: pl.DataFrame({"e": [[1, 2], [3]]}).write_parquet(path),
        "row 1",
    ),
    "cut.parquet": (lambda path: save(path, b"PAR1\x15 and no more"), "damaged"),
    "cut.xlsx": (lambda path: save(path, b"PK\x03\x04 and no more"), "damaged"),
    "formula.xlsx": (
        lambda path: save_workbook(path, A=[["x"], *([at / 3] for at in range(30)), ["=A2"]]),
        "line 32: '=A2'",
    ),
    "absent.csv": (lambda path: None, "does not exist"),
    "folder": (lambda path: Path(path).mkdir(), "holds no JPEG"),
    "wide.csv": (lambda path: save(path, "1.5," * 20_000 + "1\n"), "limit of 16,384"),
    "one-line.csv": (lambda path: save(path, "1," * 2**22), "limit of 4 MiB"),
}


@pytest.mark.parametrize("name", FAULTY_FILES)
def test_a_faulty_file_gets_one_line(cli, name):
    write, message = FAULTY_FILES[name]
    write(name)
    assert message in cli.error("plan", name)
    assert not Path("unpickled").exists()


def test_what_memory_cannot_hold_is_refused_before_it_is_parsed(cli, monkeypatch):
    save("pool.csv", HOUSES)
    save("pool.csv.gz", gzip.compress(text(HOUSES).encode() * 50))
    pl.DataFrame(MATRIX).write_parquet("pool.parquet")
    np.savez_compressed("pool.npz", np.zeros((10_000, 6)))
    with zipfile.ZipFile("pool.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 10**6)
    monkeypatch.setattr(limits, "free_memory", lambda: 50_000)
    monkeypatch.setattr(pl, "read_csv", pytest.fail)
    for name in ("pool.csv", "pool.csv.gz", "pool.parquet", "pool.npz", "pool.xlsx"):
        assert "of memory" in cli.error("plan", name)
