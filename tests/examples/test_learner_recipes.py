"""The text recipes, in small form and on an encoder with random weights."""

import runpy
import sys
from pathlib import Path

import pytest

from tests.encoders import save_text_encoder

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCHLVS_CACHE", str(tmp_path / "cache"))
    encoder, plot = save_text_encoder(tmp_path / "encoder"), tmp_path / "plot.png"

    def run(recipe, *arguments):
        options = [*arguments, "--draws", 1, "--encoder", encoder, "--plot", plot]
        monkeypatch.setattr(sys, "argv", [recipe, *map(str, options)])
        runpy.run_path(str(EXAMPLES / recipe), run_name="__main__")
        assert plot.read_bytes().startswith(b"\x89PNG")
        lines = (line.replace("%", "").split() for line in capsys.readouterr().out.splitlines())
        return {int(line[0]): float(line[1]) for line in lines if line and line[0].isdigit()}

    return run


def test_text_regression(run):
    errors = run("text_regression.py", "--words", 200, "--budgets", 20, 40)
    assert list(errors) == [20, 40]
    assert 0.5 < errors[40] < 3


def test_classifying_the_lexicon_and_a_file(run, tmp_path):
    small = ["classify_texts.py", "--rounds", 2, "--per-round", 10]
    assert list(run(*small, "--texts", 200)) == [10, 20]
    moods = {"good lovely": "happy", "bad broken": "sad"}
    lines = [f"{mood}\t{words} {n % 10}" for n in range(60) for words, mood in moods.items()]
    (tmp_path / "texts.tsv").write_text("\n".join(["label\ttext", *lines]))
    assert run(*small, "--file", tmp_path / "texts.tsv")[20] > 90
