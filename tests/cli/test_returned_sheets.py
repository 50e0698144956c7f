import shutil
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from tests.cli.files import (
    DESIGN,
    HOUSES,
    PRICE,
    SIZE,
    changed,
    coefficients,
    comma,
    label,
    load,
    predictions,
    save,
    save_workbook,
    text,
    weighted_fit,
    with_cell,
    with_column,
)
from torchlvs import assess, select
from torchlvs.methods.table import METHODS

RECORD = Path("sheet.csv.torchlvs.json")


def test_the_fit_is_weighted_least_squares_in_the_columns_own_units(cli, labelled):
    result, expected = cli.fit(), weighted_fit(labelled[1:])
    np.testing.assert_allclose([*coefficients(result), result["intercept"]], expected, rtol=1e-6)
    cli("predict", "head.json", "pool.csv", "-o", "predictions.csv")
    assert [row[0] for row in load("predictions.csv")] == ["row", *map(str, range(SIZE))]
    np.testing.assert_allclose(predictions(), DESIGN @ expected[:-1] + expected[-1], rtol=1e-8)


def test_the_errors_are_those_of_the_library_on_the_uncoded_columns(cli, labelled):
    selection = select(DESIGN, 60, seed=1)
    report, result = assess(DESIGN, selection, PRICE[selection.indices]), cli.fit()
    errors = [each["standard_error"] for each in result["coefficients"]]
    np.testing.assert_allclose(errors, report.standard_errors, rtol=1e-6)
    assert result["excess_loss"] == pytest.approx(report.excess_loss)


def as_german_excel(rows):
    rows = changed(rows, [8], lambda cell: date.fromisoformat(cell).strftime("%d.%m.%y"))
    return text(changed(rows, [1, 2, 4, 6], comma), ";", "\r\n").encode("cp1252")


def as_workbook(rows):
    typed = changed(changed(rows, [0, 1, 2, 4, 5, 6], float), [8], date.fromisoformat)
    return save_workbook("typed.xlsx", Notes=[["thanks"]], Labels=typed).read_bytes()


WAYS_BACK = {
    "as it was": lambda rows: rows,
    "sorted": lambda rows: [rows[0], *sorted(rows[1:], key=lambda row: row[2])],
    "columns reversed": lambda rows: [row[::-1] for row in rows],
    "columns added": lambda rows: with_column(
        [["who", *row] for row in rows], "note", ["a,b"] * 99
    ),
    "cells removed": lambda rows: [row[:3] for row in rows],
    "header retyped": lambda rows: [[f"{name.title()} " for name in rows[0]], *rows[1:]],
    "title and remark": lambda rows: [["Lab results"], [], *rows, [], ["", "", "", "all done"]],
    "rows as floats": lambda rows: changed(rows, [0], "{}.0".format),
    "cells rounded": lambda rows: changed(rows, [4, 6], lambda cell: f"{float(cell):.1f}"),
    "UTF-16": lambda rows: text(rows, "\t").encode("utf-16"),
    "garbled accents": lambda rows: text(rows).encode().decode("cp1252").encode("utf-8-sig"),
    "German Excel": as_german_excel,
    "workbook": as_workbook,
}


@pytest.mark.parametrize("record", ["kept", "lost"])
@pytest.mark.parametrize("way", WAYS_BACK)
def test_a_sheet_as_it_comes_back_gives_the_same_fit(cli, labelled, way, record):
    if record == "lost":
        RECORD.unlink()
    result = cli.fit(save("inbox/from the lab (2).csv", WAYS_BACK[way](labelled)))
    np.testing.assert_allclose(coefficients(result), weighted_fit(labelled[1:])[:-1], rtol=1e-6)
    assert any("weights confirm" in notice for notice in result["notices"]) == (record == "lost")


@pytest.mark.parametrize("digits", [0, 2])
def test_rounded_weights_change_nothing(cli, labelled, digits):
    exact = cli.fit()
    save("back.csv", changed(labelled, [1], lambda cell: round(float(cell), digits)))
    assert cli.fit("back.csv") == exact
    RECORD.unlink()
    assert coefficients(cli.fit("back.csv"))[0] == pytest.approx(coefficients(exact)[0], rel=0.01)


def test_edited_weights_and_cells_are_pointed_out_and_not_used(cli, labelled):
    exact = cli.fit()
    result = cli.fit(save("sheet.csv", with_cell(with_cell(labelled, 5, 1, "99"), 7, 4, "1.5")))
    assert result["coefficients"] == exact["coefficients"]
    assert "line 7: 'floor area' is '1.5'" in result["notices"][0]
    assert "line 5: the weight was changed" in result["notices"][1]


def test_unlabelled_rows_are_skipped_with_a_count(cli, labelled):
    save("sheet.csv", with_cell(with_cell(labelled, 2, 2, ""), 3, 2, "n/a")[:-1])
    result = cli.fit()
    assert (result["labelled"], result["skipped"]) == (57, 3)
    np.testing.assert_allclose(coefficients(result), weighted_fit(labelled[3:-1])[:-1], rtol=1e-6)
    assert "skipped 3 unlabelled rows" in cli.run("fit", "pool.csv", "sheet.csv", "-o", "h")[1]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_very_few_labels_give_finite_predictions_and_a_warning(cli, labelled, count):
    result = cli.fit(save("sheet.csv", labelled[: count + 1]))
    assert not result["reliable"]
    assert "not reliable" in result["notices"][-1]
    cli("predict", "head.json", "pool.csv", "-o", "predictions.csv")
    assert np.isfinite(predictions()).all()


FAULTS = {
    "a word": (
        lambda rows: with_cell(rows, 9, 2, "high"),
        "line 9: 'high' in column 'label' is not",
    ),
    "a word on top": (lambda rows: with_cell(rows, 2, 2, "tbd"), "line 2: 'tbd'"),
    "one unit": (lambda rows: with_cell(rows, 9, 2, "12 kg"), "line 9: '12 kg'"),
    "infinity": (lambda rows: with_cell(rows, 9, 2, "inf"), "line 9: 'inf'"),
    "an error": (lambda rows: with_cell(rows, 9, 2, "#DIV/0!"), "line 9: '#DIV/0!'"),
    "a lone comma": (lambda rows: with_cell(rows, 9, 2, "1,5"), "line 9: '1,5'"),
    "a bare comma": (lambda rows: text(with_cell(rows, 9, 2, "1,5")).replace('"', ""), "line 9"),
    "repeated": (lambda rows: [*rows, rows[3]], "line 62: row {2} is repeated from line 4"),
    "beyond the pool": (lambda rows: with_cell(rows, 9, 0, SIZE), f"line 9: unknown row {SIZE}"),
    "negative row": (lambda rows: with_cell(rows, 9, 0, -1), "line 9: '-1' is not a row"),
    "fractional row": (lambda rows: with_cell(rows, 9, 0, 2.5), "line 9: '2.5' is not a row"),
    "no row": (lambda rows: with_cell(rows, 9, 0, ""), "line 9: '' is not a row"),
    "rows swapped": (
        lambda rows: with_cell(with_cell(rows, 9, 0, rows[9][0]), 10, 0, rows[8][0]),
        "line 9: 'code'",
    ),
    "label renamed": (lambda rows: with_cell(rows, 1, 2, "price"), "no column 'label'"),
    "two labels": (lambda rows: with_column(rows, "Label", [1] * 60), "two columns called 'label'"),
    "no labels": (lambda rows: changed(rows, [2], lambda cell: ""), "no labels yet"),
}


@pytest.mark.parametrize("record", ["kept", "lost"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_sheet_gets_an_error_with_its_line(cli, labelled, fault, record):
    spoil, message = FAULTS[fault]
    if record == "lost":
        RECORD.unlink()
    save("sheet.csv", spoil(labelled))
    assert message.format(*(row[0] for row in labelled[1:])) in cli.fit_error()
    assert not Path("head.json").exists()


def unselected(labelled):
    return min(set(range(SIZE)) - {int(row[0]) for row in labelled[1:]})


def test_a_row_that_was_not_selected_is_unknown(cli, labelled):
    save("back.csv", [*labelled, [unselected(labelled), 1, 5]])
    assert "line 62: unknown row" in cli.fit_error("back.csv")


def test_an_ambiguous_label_names_its_option(cli, labelled):
    save(
        "sheet.csv",
        text(
            changed(labelled, [2], lambda cell: f"{float(cell) / 1000:.3f}".replace(".", ",")), ";"
        ),
    )
    assert "--sheet-decimal" in cli.fit_error()
    assert coefficients(cli.fit("sheet.csv", "--sheet-decimal", ","))[0] == pytest.approx(
        0.003, 0.05
    )


CHANGES = {
    "a selected row": lambda rows: with_cell(HOUSES, int(rows[5][0]) + 2, 1, "77.7"),
    "another row": lambda rows: with_cell(HOUSES, unselected(rows) + 2, 1, "77.7"),
    "sorted": lambda rows: [HOUSES[0], *HOUSES[:0:-1]],
    "inserted": lambda rows: [*HOUSES[:-1], HOUSES[1], HOUSES[-1]],
}


@pytest.mark.parametrize("record", ["kept", "lost"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_pool_is_refused(cli, labelled, change, record):
    if record == "lost":
        RECORD.unlink()
    save("pool.csv", CHANGES[change](labelled))
    assert "has changed since the rows were selected" in cli.fit_error()


def test_a_pool_that_was_only_saved_again_is_accepted(cli, labelled):
    exact = cli.fit()
    rows = with_column(changed([row[::-1] for row in HOUSES], [2, 4], comma), "new", range(SIZE))
    save("other.csv", text(rows, ";"), "utf-16")
    assert cli.fit(pool="other.csv")["coefficients"] == exact["coefficients"]


def test_reading_options_are_remembered(cli):
    save("pool.csv", "a;b\n" + "".join(f"{1 + at % 9}.{at:03};{at % 7}\n" for at in range(SIZE)))
    cli.select("pool.csv", "--decimal", ",")
    label("sheet.csv", [1000 * (1 + at % 9) + at for at in range(SIZE)])
    assert coefficients(cli.fit()) == pytest.approx([1, 0])
    assert cli("predict", "head.json", "pool.csv", "-o", "p.csv")["pool_rows"] == SIZE


@pytest.mark.parametrize(
    ("method", "budget"), [("leveraged", 60), ("leveraged", 11), ("rescaled", 60)]
)
def test_the_weights_tell_which_columns_were_excluded(cli, method, budget):
    save("pool.csv", with_column(HOUSES, "price", PRICE))
    cli.select("pool.csv", "--exclude=price", "--exclude=tax", "--method", method, budget=budget)
    label("sheet.csv", PRICE + 1)
    exact = cli.fit()
    RECORD.unlink()
    np.testing.assert_allclose(coefficients(cli.fit()), coefficients(exact), rtol=1e-5)


def test_rounded_weights_do_not_vouch_for_a_column_that_others_nearly_determine(cli):
    cli.select(save("pool.csv", with_column(HOUSES, "price", PRICE)), "--exclude=price")
    save("sheet.csv", changed(label("sheet.csv"), [1], lambda cell: round(float(cell), 1)))
    RECORD.unlink()
    result = cli.fit()
    assert not any("confirm" in notice for notice in result["notices"])
    assert [column["kind"] for column in result["columns"]].index("excluded") == 6


def test_without_record_or_telling_weights_the_doubt_is_stated_and_the_target_left_out(cli):
    save("pool.csv", with_column(HOUSES, "price", PRICE))
    cli.select("pool.csv", "--exclude=price", "--method=uniform")
    label("sheet.csv")
    exact = cli.fit()
    Path("archive").mkdir()
    moved = shutil.move(RECORD, "archive")
    result = cli.fit()
    np.testing.assert_allclose(coefficients(result), coefficients(exact), rtol=1e-6)
    assert any("--record" in notice for notice in result["notices"])
    assert cli.fit("sheet.csv", "--record", moved) == exact


def test_a_target_among_the_features_is_pointed_out_and_can_be_excluded_late(cli):
    cli.select(save("pool.csv", with_column(HOUSES, "price", PRICE)))
    rows = label("sheet.csv")
    assert "--exclude 'price'" in cli.fit()["notices"][0]
    result = cli.fit("sheet.csv", "--exclude", "price")
    np.testing.assert_allclose(coefficients(result), weighted_fit(rows[1:])[:-1], rtol=1e-6)


def test_records_that_fit_equally_well_need_a_choice(cli):
    save("pool.csv", HOUSES)
    cli.select("pool.csv", "--method=uniform", sheet="a.csv")
    cli.select("pool.csv", "--method=uniform", "--exclude=tax", sheet="b.csv")
    save("back.csv", label("b.csv"))
    assert "Several records" in cli.fit_error("back.csv")
    assert cli.fit("b.csv")["features"] == 6


def test_pool_columns_may_be_called_like_the_sheets_own(cli):
    save("pool.csv", [["row", "Weight", "label", *HOUSES[0][3:]], *HOUSES[1:]])
    cli.select()
    rows = label("sheet.csv")
    assert rows[0][:6] == ["row", "weight", "label", "row (pool)", "Weight (pool)", "label (pool)"]
    RECORD.unlink()
    np.testing.assert_allclose(coefficients(cli.fit()), weighted_fit(rows[1:])[:-1], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_goes_from_pool_to_head_with_or_without_its_record(cli, method):
    save("pool.csv", HOUSES)
    cli.select("pool.csv", "--method", method, budget=8 if method == "k_dpp" else 60)
    label("sheet.csv")
    exact = coefficients(cli.fit("sheet.csv", "--ridge", "0.001"))
    RECORD.unlink()
    np.testing.assert_allclose(coefficients(cli.fit("sheet.csv", "--ridge", "0.001")), exact, 1e-5)
    assert exact[0] == pytest.approx(3, rel=0.3)
