import errno
import os
import signal
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from tests.cli.files import (
    DESIGN,
    HOUSES,
    SIZE,
    changed,
    coefficients,
    comma,
    label,
    load,
    save,
    save_workbook,
    text,
    with_cell,
    with_column,
)
from torchlvs import select
from torchlvs.cli.sheets import draft

EXTEND = ("select", "pool.csv", "--budget", 90, "--extend", "sheet.csv", "-o")


def snapshot():
    return {path: path.read_bytes() for path in Path().iterdir()}


def labels_of(rows):
    return {row[0]: row[2] for row in rows[1:] if row[2]}


def blank(rows):
    return changed(rows, [2], lambda cell: "")


HOLDING_LABELS = {
    "all": lambda rows: rows,
    "one word": lambda rows: with_cell(blank(rows), 50, 2, "high"),
    "UTF-16": lambda rows: text(rows, ";").encode("utf-16"),
    "renamed column": lambda rows: with_cell(rows, 1, 2, "price"),
    "added column": lambda rows: with_column(blank(rows), "result", range(60)),
    "unreadable": lambda rows: text(with_cell(rows, 9, 3, "@@")).replace("@@", '"'),
    "workbook": lambda rows: save_workbook("book.xlsx", A=rows).read_bytes(),
    "second worksheet": lambda rows: save_workbook(
        "book.xlsx", A=blank(rows), B=[[1]]
    ).read_bytes(),
}


@pytest.mark.parametrize("kind", HOLDING_LABELS)
def test_no_command_overwrites_labels(cli, labelled, kind):
    cli.fit()
    precious = save("precious.png", HOLDING_LABELS[kind](labelled))
    before = snapshot()
    for arguments in (
        ("select", "pool.csv", "--budget", 9, "-o"),
        EXTEND,
        ("fit", "pool.csv", "sheet.csv", "-o"),
        ("predict", "head.json", "pool.csv", "-o"),
        ("plan", "pool.csv", "--plot"),
    ):
        assert "Will not overwrite" in cli.error(*arguments, precious)
    assert snapshot() == before


def test_no_command_overwrites_its_input_under_any_name(cli, labelled):
    cli.fit()
    Path("link.csv").symlink_to("pool.csv")
    before = snapshot()
    cli.error("select", "pool.csv", "--budget", 9, "-o", "link.csv")
    cli.error("fit", "pool.csv", "sheet.csv", "-o", "sheet.csv.torchlvs.json")
    cli.error("predict", "head.json", "pool.csv", "-o", "head.json")
    assert snapshot() == before


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
def test_an_untouched_sheet_and_old_results_can_be_replaced(cli, labelled, name):
    for budget in (20, 30):
        assert len(cli.select(budget=budget, sheet=f"new-{name}")["rows"]) == budget
        cli.fit()
        cli("predict", "head.json", "pool.csv", "-o", f"predictions-{name}")


@pytest.mark.parametrize("output", ["sheet.csv", "more.csv"])
def test_extending_keeps_every_label_and_remark_and_continues_the_draw(cli, labelled, output):
    rows = with_cell(with_cell(labelled, 3, 2, ""), 4, 2, "ask again")
    back = with_column(changed(rows, [1, 2], comma), "note", [f"n{row[0]}" for row in rows[1:]])
    save("sheet.csv", text([back[0], *back[:0:-1]], ";"))
    result = cli(*EXTEND, output)
    more = load(output)
    assert labels_of(more) == labels_of(rows)
    assert [row[-1] for row in more] == [row[-1] for row in back] + [""] * 30
    expected = select(DESIGN, 90, extend=select(DESIGN, 60, seed=1))
    assert (result["rows"], result["labels_kept"]) == (expected.indices.tolist(), 59)
    np.testing.assert_allclose([float(row[1]) for row in more[1:]], expected.weights, rtol=1e-6)


def test_labels_typed_into_an_empty_column_of_the_pool_are_kept_too(cli):
    save("pool.csv", with_column(HOUSES, "price", [""] * SIZE))
    for _ in range(2):
        cli.select()
    save("sheet.csv", with_cell(load("sheet.csv"), 5, -1, "250"))
    assert "'price' may hold labels" in cli.error(*EXTEND[:4], "-o", "sheet.csv")
    cli(*EXTEND, "sheet.csv")
    assert load("sheet.csv")[4][-1] == "250"


def test_a_copy_of_the_first_round_still_fits_after_extending_in_place(cli, labelled):
    exact = cli.fit()
    cli(*EXTEND, "sheet.csv")
    assert cli.fit(save("first round.csv", labelled)) == exact
    assert cli.fit()["skipped"] == 30


def test_extending_without_the_record_keeps_the_labels_and_a_seed_restores_the_draw(cli, labelled):
    expected = cli(*EXTEND, "../expected.csv")
    for record in (*Path().glob("*.json"), *Path("..").glob("*.json")):
        record.unlink()
    assert "weight 1" in " ".join(cli(*EXTEND, "more.csv")["notices"])
    assert labels_of(load("more.csv")) == labels_of(labelled)
    assert cli(*EXTEND, "again.csv", "--seed", 1)["weights"] == expected["weights"]


def test_a_workbook_goes_round_and_is_extended(cli, labelled):
    cli.select(sheet="book.xlsx")
    workbook = openpyxl.load_workbook("book.xlsx")
    for cells, row in zip(list(workbook.active)[1:], labelled[1:], strict=True):
        assert cells[0].value == int(row[0])
        cells[2].value = float(row[2])
    workbook.save("book.xlsx")
    np.testing.assert_allclose(coefficients(cli.fit("book.xlsx")), coefficients(cli.fit()))
    cli.select("pool.csv", "--extend", "book.xlsx", budget=70, sheet="book.xlsx")
    assert cli.fit("book.xlsx")["labelled"] == 60


def test_extending_in_place_is_refused_where_something_would_be_lost(cli, labelled):
    save("sheet.csv", [["Measured on Monday"], *labelled])
    assert "would be lost" in cli.error(*EXTEND, "sheet.csv")
    assert "give the new total" in cli.error(
        "select", "pool.csv", "--budget", 9, *EXTEND[4:], "b.csv"
    )


def test_labels_saved_while_the_command_runs_are_kept(cli, labelled, monkeypatch):
    columns = draft.pool_cells

    def save_meanwhile(*arguments):
        save("late.csv", labelled)
        os.utime("sheet.csv", (0, Path("sheet.csv").stat().st_mtime + 1))
        return columns(*arguments)

    monkeypatch.setattr(draft, "pool_cells", save_meanwhile)
    assert "60 labels" in cli.error("select", "pool.csv", "--budget", 9, "-o", "late.csv")
    assert "saved again" in cli.error(*EXTEND, "sheet.csv")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_write_leaves_the_old_files_whole(cli, labelled, monkeypatch, stop):
    def write_half(scratch, *_):
        scratch.write_text("row,wei")
        signal.raise_signal(stop)

    before = snapshot()
    monkeypatch.setattr(draft, "write_table", write_half)
    status, _, error = cli.run(*EXTEND, "sheet.csv")
    assert (status, error.count("\n")) == (130, 1)
    assert snapshot() == before


def test_a_full_disk_leaves_the_old_files_whole(cli, labelled):
    resource = pytest.importorskip("resource")
    cli.fit()
    cli("predict", "head.json", "pool.csv", "-o", "predictions.csv")
    before, limits = snapshot(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        errors = [
            cli.error(*EXTEND, "sheet.csv"),
            cli.error(*EXTEND, "sheet.xlsx"),
            cli.fit_error(),
            cli.error("predict", "head.json", "pool.csv", "-o", "predictions.csv"),
        ]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert all(os.strerror(errno.EFBIG) in error for error in errors)
    assert snapshot() == before


FORMULAS = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "\t=A1", "-inf", '=HYPERLINK("x","y")', "-"]


@pytest.fixture
def formula_pool(cli):
    save("pool.csv", with_column(HOUSES, "=title", [*FORMULAS, "-1.5", "007"] * SIZE))


@pytest.mark.usefixtures("formula_pool")
def test_formulas_stay_text_in_csv_also_when_extended(cli):
    cli.select()
    rows = with_cell(with_column(label("sheet.csv"), "@note", ["=A1"] * 60), 2, 2, "=B2")
    save("sheet.csv", rows)
    cli(*EXTEND, "sheet.csv")
    cli(*EXTEND, "sheet.csv")
    header, *more = load("sheet.csv")
    assert header[-2:] == ["'=title", "'@note"]
    assert {row[-2] for row in more} == {f"'{cell.strip()}" for cell in FORMULAS} | {"-1.5", "007"}
    assert (more[0][2], more[0][-1]) == ("'=B2", "'=A1")


@pytest.mark.usefixtures("formula_pool")
def test_formulas_stay_text_in_a_workbook(cli):
    cli.select(sheet="sheet.xlsx")
    column = list(openpyxl.load_workbook("sheet.xlsx").active.columns)[-1]
    assert {(cell.value, cell.data_type) for cell in column} == {
        (-1.5, "n"),
        *((cell.strip(), "s") for cell in [*FORMULAS, "=title", "007"]),
    }
