import numpy as np
import pytest

from examples.label_in_rounds import label_in_rounds, main
from torchlvs import Pool


@pytest.mark.parametrize("target", [0.03, 1e-9])
def test_stops_at_the_target_and_pays_for_each_row_once(target):
    rng = np.random.default_rng(0)
    features, targets, asked = rng.standard_normal((400, 3)), rng.standard_normal(400), []

    def ask(rows):
        asked.extend(rows.tolist())
        return targets[rows]

    *earlier, (selection, report) = label_in_rounds(Pool(features), ask, target, seed=0)
    assert report.excess_loss <= target < min(past.excess_loss for _, past in earlier)
    assert asked == selection.indices.tolist()


def test_the_diamonds_fit_ends_near_the_target(capsys):
    main(["--target", "0.1"])
    _, estimated, actual = map(float, capsys.readouterr().out.splitlines()[-1].split())
    assert estimated <= 0.1
    assert 0 < actual < 0.2
