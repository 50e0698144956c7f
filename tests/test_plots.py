import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from tests.learners.jobs import clusters
from tests.reference import leverage
from torchlvs import Pool, coreset, plan, plots, select


def new_axes():
    return Figure(figsize=(3, 2), dpi=40).subplots()


def test_the_profile_falls_from_the_highest_leverage_and_marks_the_chosen_rows():
    features = torch.randn(300, 4) ** 3
    selection, expected = select(features, 20, seed=0), leverage(features) * 300 / 5
    ax = plots.leverage_profile(features, selection, ax=new_axes())
    places, heights = ax.lines[1].get_data()
    np.testing.assert_allclose(heights, np.sort(expected)[::-1][places - 1], rtol=1e-4)
    marks = ax.collections[0].get_offsets()
    np.testing.assert_allclose(marks[:, 1], expected[selection.indices], rtol=1e-4)


def test_chosen_rows_lie_on_their_places_in_the_background():
    features = torch.randn(300, 4)
    selection = select(features, 20, seed=0)
    background, chosen = plots.chosen_rows(features, selection, ax=new_axes()).collections
    np.testing.assert_allclose(chosen.get_offsets(), background.get_offsets()[selection.indices])
    with pytest.raises(ValueError, match="different pool"):
        plots.chosen_rows(features + 1, selection)


def test_the_error_curve_is_the_plan():
    pool = Pool(torch.randn(300, 4))
    curve, measured = plots.error_against_budget(pool, {40: 0.1, 20: 0.4}, ax=new_axes()).lines
    for budget, loss in curve.get_xydata()[::20]:
        assert loss == plan(pool, budget=int(budget)).excess_loss
    assert measured.get_xydata().tolist() == [[20, 0.4], [40, 0.1]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("features", [torch.ones(9, 1), torch.eye(5, 20), torch.ones(1, 1)])
def test_degenerate_pools_render(features, tmp_path):
    pool = Pool(features, intercept=False)
    figure, selection = Figure(dpi=30), select(pool, 1, method="uniform")
    first, second, third = figure.subplots(1, 3)
    plots.leverage_profile(pool, selection, ax=first)
    plots.chosen_rows(pool, selection, ax=second)
    plots.error_against_budget(pool, target=0.1, ax=third)
    figure.savefig(tmp_path / "plots.png")
    assert all(ax.get_title() for ax in figure.axes)


@pytest.mark.parametrize("colour", [None, "classes", "numbers"])
def test_a_coresets_map_shows_the_kept_rows_and_the_suspects(colour):
    features, classes = clusters(200)
    classes[17] = 0
    targets = features[:, 0] if colour == "numbers" else classes
    kept, ax = coreset(features, targets, 12, seed=0), Figure().subplots()
    plots.coreset_map(features, kept, targets if colour else None, ax=ax)
    shown = [len(dots.get_offsets()) for dots in ax.collections]
    assert (shown[0], sum(shown[1:])) == (200, 12 + len(kept.suspects))
    with pytest.raises(ValueError, match="whole pool"):
        plots.coreset_map(features, kept, targets[kept.indices], ax=ax)
