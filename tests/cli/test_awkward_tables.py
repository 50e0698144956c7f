"""Faults met on real public files, each rebuilt with invented values."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from tests.cli.files import (
    AREA,
    CITY,
    HOUSES,
    SIZE,
    label,
    read,
    save,
    save_workbook,
    with_cell,
    with_column,
)

ANSWERS = [[9000 + at * 37, "Yes" if at % 3 else "No", at % 5, CITY[at]] for at in range(40)]
IMPORT_IDS = [f'{{"ImportId":"QID{at}"}}' for at in range(4)]
TALL_HEADERS = {
    "a question and its answers": (
        [["ID", "Cycle?", "Rank", "City"], ["", "Response", "Tea", "Response"]],
        ["ID", "Cycle?: Response", "Rank: Tea", "City: Response"],
    ),
    "a question over several columns": (
        [["ID", "Travel", "", "Home"], ["", "by bike", "days", "town"]],
        ["ID", "Travel: by bike", "Travel: days", "Home: town"],
    ),
    "codes, questions and import ids": (
        [["ID", "Q1", "Q2", "Q3"], ["Response ID", "Cycle?", "Days", "City"], IMPORT_IDS],
        ["ID: Response ID", "Q1: Cycle?", "Q2: Days", "Q3: City"],
    ),
    "three lines of names": (
        [
            ["ID", "Travel", "", "Home"],
            ["no", "bike", "bus", "town"],
            ["n", "ever", "often", "now"],
        ],
        ["ID: no: n", "Travel: bike: ever", "Travel: bus: often", "Home: town: now"],
    ),
}


def kinds(pool):
    return {column.name: column.kind for column in pool.coding.columns}


@pytest.mark.parametrize("shape", TALL_HEADERS)
def test_a_tall_header_gives_names_from_every_line(cli, shape):
    lines, names = TALL_HEADERS[shape]
    pool = read([*lines, *ANSWERS])
    assert (len(pool), list(kinds(pool))) == (40, names)
    cli.select("pool.csv", "--exclude", lines[0][3], budget=20)
    label("sheet.csv")
    assert cli.fit()["columns"][3]["kind"] == "excluded"


def test_a_first_row_of_rare_categories_is_data(cli):
    rows = [["colour", "city"], ["mauve", "Oslo"], *(["red", city] for city in CITY[:40])]
    assert len(read(rows)) == 41


@pytest.mark.parametrize("code", [-200, -999, 9999, -1])
def test_a_code_for_gaps_is_pointed_out(cli, code):
    rows = with_column(
        HOUSES, "damp", [code if at % 9 == 0 else 20 + at % 60 for at in range(SIZE)]
    )
    (notice,) = cli("plan", save("pool.csv", rows))["notices"]
    assert f"'damp'. If it marks a gap, use --missing {code}." in notice
    assert cli("plan", "pool.csv", "--missing", code)["notices"] == []


def test_rows_of_nothing_but_separators_are_not_data(cli):
    lines = [f"{at},5;{at % 7};;{',' * (at % 3)}" for at in range(40)]
    pool = read("\n".join(["a;b;;,,", *lines[:9], "; ;;,", *lines[9:], *[";;;,,"] * 5]))
    assert (len(pool), kinds(pool)) == (40, {"a": "number", "b": "number"})


@pytest.mark.parametrize("zeros", [1, 30])
def test_a_zero_needs_no_unit(cli, zeros):
    cells = ["0"] * zeros + [f"{100 + at} bhp" for at in range(20)]
    pool = read([["power"], *zip(cells)])
    expected = [0] * zeros + list(range(100, 120))
    assert pool.reader.numbers("power").numbers.tolist() == expected


def test_unlike_units_are_named(cli):
    cells = [f"{area} bhp" for area in AREA]
    save("pool.csv", with_column(HOUSES, "power", ["90 kW", *cells]))
    assert "mixes 'bhp' and 'kW'" in cli.error("plan", "pool.csv")
    save("pool.csv", with_column(HOUSES, "power", [*cells[:150], *(f"{a} kW" for a in AREA)]))
    assert "mixes 'bhp' and 'kW'" in cli("plan", "pool.csv")["columns"][-1]["note"]


def test_codes_are_categories_and_counts_are_not(cli):
    names = ["class", "zip", "PostalCode", "state", "month", "lines of code"]
    rows = [
        [f"{at % 3 * 60:03}", 28801 + at % 4, 8000 + at % 5, *[f"{1 + at % 12:02}"] * 2, at % 9]
        for at in range(60)
    ]
    assert list(kinds(read([names, *rows])).values()) == ["category"] * 4 + ["number"] * 2


@pytest.mark.parametrize("gap", ["\t", "  "])
def test_columns_parted_by_spaces_keep_their_quoted_text(cli, gap):
    lines = [
        f'{area}   {at % 5}  {at * at}.0{gap}"model {at % 3}, sedan"'
        for at, area in enumerate(AREA)
    ]
    pool = read("\n".join(lines))
    assert list(kinds(pool).values()) == ["number"] * 3 + ["category"]
    assert pool.source.cells[1, 3] == "model 1, sedan"


SENTENCES = [f'"Late" again, parcel {at}{", and wet" * (at % 3)} as it was' for at in range(3000)]


@pytest.mark.parametrize("quoted", [True, False])
def test_free_text_points_to_its_option(cli, quoted):
    lines = ["review", *SENTENCES]
    save("pool.csv", [*zip(lines)] if quoted else "\n".join(lines))
    assert "--text 'review'" in cli.error("plan", "pool.csv")
    assert "--text 'review'" in cli.error("plan", "pool.csv", "--categorical", "review")


def test_full_width_letters_are_the_same_category(cli):
    pool = read([["tree"], *zip(["Cedar", "Ｃｅｄａｒ", "Cedar", "Oak"] * 5)])
    assert pool.coding.columns[0].levels == ["Cedar", "Oak"]


def test_the_widest_pool_gives_a_sheet_that_fit_takes(cli, monkeypatch):
    monkeypatch.setattr("torchlvs.cli.tables.limits.MAX_COLUMNS", 30)
    monkeypatch.setattr("torchlvs.cli.sheets.cells._MOST_COLUMNS_SHOWN", 25)
    values = np.random.default_rng(0).normal(size=(SIZE, 30)).round(4).tolist()
    cli.select(save("pool.csv", [[f"x{at}" for at in range(30)], *values]))
    label("sheet.csv")
    assert cli.fit()["features"] == 30


def test_cells_that_a_workbook_cannot_hold_get_a_note(cli):
    cells = ["x" * 40_000, "a\ufffeb\x0bc\uffff", "_x0041_ <b>&", *["plain"] * 7]
    save("pool.csv", with_column(HOUSES[:11], "remark", cells))
    notices = " ".join(cli.select(budget=10, sheet="sheet.xlsx")["notices"])
    assert "cut to 32,767 characters (1 cell" in notices
    assert "that xlsx forbids (1 cell" in notices
    assert openpyxl.load_workbook("sheet.xlsx").active.max_row == 11
    back = read(Path("sheet.xlsx").read_bytes(), "back.xlsx").source.cells["remark"]
    assert set(back) == {"x" * 32_767, "abc", "_x0041_ <b>&", "plain"}


def test_a_strict_workbook_is_read_with_its_escapes(cli):
    save_workbook("plain.xlsx", Houses=with_cell(HOUSES, 2, 0, "two_x000D_\nlines"))
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("strict.xlsx", "w") as strict:
        for name in plain.namelist():
            part = plain.read(name)
            for kind in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                usual = b"http://schemas.openxmlformats.org/%s/2006/" % kind
                part = part.replace(usual, b"http://purl.oclc.org/ooxml/%s/" % kind)
            strict.writestr(name, part)
    pool = read(Path("strict.xlsx").read_bytes(), "pool.xlsx")
    np.testing.assert_array_equal(pool.features, read(HOUSES).features)
    assert pool.source.cells[0, 0] == "two\r\nlines"


def test_a_device_without_float64_is_announced(cli, accelerator):
    notices = cli("plan", save("pool.csv", HOUSES), "--device", accelerator.device)["notices"]
    assert any("run on the CPU" in notice for notice in notices) != accelerator.has_float64
