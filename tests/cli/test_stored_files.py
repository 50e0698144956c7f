"""Records and heads. The files in samples/ are never rewritten: add new ones."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cli.files import coefficients, load, predictions

SAMPLES = Path(__file__).parent.parent / "samples" / "command-line-v1"
PREDICT = ("predict", "head.json", "pool.csv", "-o", "predictions.csv")


@pytest.fixture(autouse=True)
def samples(cli):
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)


def test_a_version_1_head_predicts(cli):
    cli(*PREDICT)
    expected = [3 * float(row[1]) - 40 * (row[4] == "Köln") + 7 for row in load("pool.csv")[1:]]
    np.testing.assert_allclose(predictions(), expected)


def test_a_version_1_record_fits_and_extends(cli):
    result = cli.fit()
    np.testing.assert_allclose(coefficients(result), [3, 0, 0, 0, 0, -40, 0], atol=1e-8)
    assert not any("record" in notice for notice in result["notices"])
    cli("select", "pool.csv", "--budget", 30, "--extend", "sheet.csv", "-o", "more.csv")
    assert [row[::2] for row in load("more.csv")[:25]] == [row[::2] for row in load("sheet.csv")]


@pytest.mark.parametrize("name", ["head.json", "sheet.csv.torchlvs.json"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "Upgrade torchlvs"),
        ({"format": "other"}, "is not a stored"),
        ({"coding": {}}, "is damaged"),
        ({"weight": [1.0], "selections": []}, "is damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_explained(cli, name, change, message):
    path = Path(name)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    assert message in (cli.error(*PREDICT) if name == "head.json" else cli.fit_error())
