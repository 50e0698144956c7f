from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.cli.files import (
    DESIGN,
    HOUSES,
    SIZE,
    changed,
    comma,
    label,
    load,
    predictions,
    read,
    save,
    text,
    with_cell,
    with_column,
)
from torchlvs.cli.columns.dates import read_dates
from torchlvs.cli.columns.numbers import spell
from torchlvs.cli.options import Overrides


def test_numbers_are_standardised_and_the_rest_is_zero_or_one(cli):
    expected = DESIGN.copy()
    for at in (0, 1, 2, 6):
        present = DESIGN[DESIGN[:, 3] == 0, at] if at == 2 else DESIGN[:, at]
        expected[:, at] = (DESIGN[:, at] - present.mean()) / present.std()
    np.testing.assert_allclose(read(HOUSES).features, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "cell", "kind"),
    [
        ("remark", "a sentence about house {}".format, "unused"),
        ("customer_id", lambda row: 1000 + 7 * row, "unused"),
        ("number", lambda row: row + 1, "unused"),
        ("ticket", lambda row: f"A/{row}" if row % 4 == 0 else 1000 + 3 * row, "unused"),
        ("same", lambda row: 7, "unused"),
        ("blank", lambda row: "", "unused"),
        ("paid", lambda row: 1000 + 7 * row, "number"),
        ("air index", lambda row: row * 7 % 150, "number"),
        ("order no", lambda row: 1000 + 7 * row, "unused"),
        ("huge", lambda row: 1e200 * (row % 9), "number"),
        ("share", lambda row: f"{row % 90}%", "number"),
        ("store_id", lambda row: row % 5, "category"),
        ("postcode", lambda row: f"0{1000 + row % 5}", "category"),
        ("rooms", lambda row: ["1", "2", "3", "4+"][row % 4], "category"),
        ("garden", lambda row: ["TRUE", "false", "True"][row % 3], "category"),
        ("month", lambda row: f"2024-{row % 12 + 1:02}", "date"),
        ("time", lambda row: f"{row % 24}:30", "date"),
        ("*", lambda row: "ab"[row % 2], "category"),
        ("^.*$", lambda row: f"{row % 7},5", "number"),
    ],
)
def test_what_a_column_is_taken_for(cli, name, cell, kind):
    pool = read(with_column(HOUSES, name, map(cell, range(SIZE))))
    assert pool.coding.columns[-1].kind == kind
    assert np.isfinite(pool.features).all()
    assert pool.features.std(axis=0).min() > 0.1


def test_options_override_the_guess(cli):
    rows = with_column(with_column(HOUSES, "day", range(SIZE)), "floor", [1, 2, 3] * SIZE)
    overrides = Overrides(exclude=("Floor_Area,2",), numeric=("day",), categorical=("floor",))
    kinds = [column.kind for column in read(rows, overrides=overrides).coding.columns]
    assert kinds == [
        "unused",
        "excluded",
        "excluded",
        "number",
        "category",
        "date",
        "number",
        "category",
    ]
    assert "no column 'prize'" in cli.error("plan", "pool.csv", "--exclude", "prize")


def test_letter_case_separates_categories_only_when_asked(cli):
    rows = [["gene"], *[["AA"], ["Aa"], ["aa"], ["b"]] * 5]
    assert "--keep-case" in read(rows).coding.columns[0].note
    assert read(rows, overrides=Overrides(keep_case=True)).features.shape == (20, 3)


def test_a_number_can_mark_a_gap(cli):
    marked = [[*row[:3], row[3] or "-999", *row[4:]] for row in HOUSES]
    np.testing.assert_array_equal(read(marked, missing=("-999",)).features, read(HOUSES).features)


@given(
    st.integers(-(10**12), 10**12),
    st.sampled_from([(".", ","), (",", "."), (",", " "), (".", "'"), (",", "")]),
)
def test_a_number_is_read_back_under_its_mark_only(cents, notation):
    mark, gap = notation
    cell = f"{cents / 100:,.2f}".translate({ord("."): mark, ord(","): gap})
    spellings = spell(pl.Series([cell]))
    assert (spellings.values[mark][0], spellings.votes(mark)) == (cents / 100, 1)


@given(st.lists(st.text("0123456789.,-+/: eE()$%janTz'", max_size=12), min_size=1, max_size=8))
def test_any_cell_is_read_or_left_without_an_exception(cells):
    readings = [*spell(pl.Series(cells)).values.values(), *read_dates(pl.Series(cells)).values()]
    assert {len(reading) for reading in readings} == {len(cells)}


@pytest.fixture
def predict(cli, labelled):
    cli.fit()

    def run(content):
        result = cli("predict", "head.json", save("new.csv", content), "-o", "predictions.csv")
        return predictions(), " ".join(result["notices"])

    return run


def test_predict_matches_columns_by_name(predict):
    header = [name.upper().replace(" ", "_") for name in HOUSES[0]]
    shuffled = [[*row[:0:-1], "extra"] for row in [header, *HOUSES[5:7]]]
    np.testing.assert_allclose(predict(shuffled)[0], predict(HOUSES)[0][4:6])


def test_predict_takes_columns_in_order_without_a_header_and_says_so(predict):
    values, notices = predict(HOUSES[1:9])
    np.testing.assert_allclose(values, predict(HOUSES)[0][:8])
    assert "taken in order" in notices


def test_a_new_category_gets_the_average_of_the_known_ones(predict):
    cities = [row[4] for row in HOUSES[1:]]
    values, notices = predict(
        [HOUSES[0]] + [[*HOUSES[1][:4], city, HOUSES[1][5]] for city in [*cities, "Graz"]]
    )
    assert values[-1] == pytest.approx(values[:-1].mean())
    assert "new category in 1 row, such as 'Graz'" in notices


def test_predict_fills_a_gap_that_the_pool_did_not_have(predict):
    values, notices = predict(with_cell(HOUSES[:2], 2, 1, ""))
    assert values == pytest.approx(predict(with_cell(HOUSES[:2], 2, 1, DESIGN[:, 0].mean()))[0])
    assert "1 empty cell" in notices


def test_predict_reads_the_day_numbers_of_a_spreadsheet(predict):
    serial = changed(
        HOUSES, [5], lambda cell: (np.datetime64(cell) - np.datetime64("1899-12-30")).astype(int)
    )
    np.testing.assert_allclose(predict(serial)[0], predict(HOUSES)[0])


def test_predict_names_a_missing_column_or_a_bad_cell(cli, predict):
    arguments = ("predict", "head.json", "new.csv", "-o", "predictions.csv")
    save("new.csv", [row[:4] for row in HOUSES])
    assert "lacks columns that the pool had: 'city', 'sold'" in cli.error(*arguments)
    save("new.csv", with_cell(HOUSES, 3, 2, "lots"))
    assert "line 3: 'lots'" in cli.error(*arguments)
    assert not Path("predictions.csv").exists()


def test_one_new_row_is_read_in_the_notation_of_the_pool(cli):
    rows = changed(
        changed(HOUSES, [1, 3], comma), [5], lambda cell: "/".join(cell.split("-")[::-1])
    )
    cli.select(save("pool.csv", text(rows, ";")))
    label("sheet.csv")
    cli.fit()
    results = []
    for content in (
        "floor area;tax;slope;city;sold\n50;900;1,234;Bern;02/03/2024\n",
        "floor area,tax,slope,city,sold\n50,900,1.234,Bern,2024-03-02\n",
    ):
        cli("predict", "head.json", save("new.csv", content), "-o", "predictions.csv")
        results.append(load("predictions.csv"))
    assert results[0] == results[1]


def test_a_pool_without_a_header_predicts_with_or_without_its_target(cli):
    table = np.random.default_rng(0).normal(size=(SIZE, 4))
    table[:, 0] = table[:, 1:] @ [1, 2, 3]
    cli.select(save("pool.csv", table.tolist()), "--exclude", "column_0")
    label("sheet.csv", table[:, 0])
    cli.fit()
    for columns in (table, table[:, 1:]):
        cli("predict", "head.json", save("new.csv", columns.tolist()), "-o", "predictions.csv")
        np.testing.assert_allclose(predictions(), table[:, 0], atol=1e-9)
