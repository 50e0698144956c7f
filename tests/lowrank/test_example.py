import runpy
from pathlib import Path


def test_the_recipe_beats_a_linear_fit_on_diamonds(capsys):
    runpy.run_path(Path(__file__).parents[2] / "examples" / "nystrom_regression.py")["main"](runs=1)
    lines = capsys.readouterr().out.splitlines()[1:]
    _, linear, _, curved = (int(line.split()[-1].replace(",", "")) for line in lines)
    assert curved < 0.7 * linear
