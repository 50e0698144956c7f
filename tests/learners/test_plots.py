import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.learners.jobs import clusters, job, label
from torchlvs import ActiveClassifier, ActiveRegressor, plots


@pytest.mark.parametrize("make", [ActiveClassifier, ActiveRegressor])
def test_the_curve_is_the_reports(make):
    features, labels = job(make, "table")
    learner = make(features, seed=0)
    with pytest.raises(ValueError, match="no curve yet"):
        plots.learning_curve(learner)
    ax = plots.learning_curve(label(learner, labels, 40), ax=Figure().subplots())
    assert dict(ax.lines[1].get_xydata().tolist()) == learner.report().curve
    assert list(learner.report().curve) == [5, 10, 20, 40]


def test_the_map_shows_every_labelled_row_and_class_names_stay_text():
    features, codes = clusters(count=11)
    names = np.array(["$\\nonsense$", "_hidden", *"abcdefghi"])[codes]
    learner = ActiveClassifier(features, seed=0)
    assert len(plots.pool_map(learner, ax=Figure().subplots()).collections) == 1
    learner.teach(range(24), names[:24])
    learner.query(3)
    ax = plots.pool_map(learner, ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == 400 + 24 + 3
    assert {" _hidden", "other classes"} < {text.get_text() for text in ax.get_legend().texts}


def test_the_map_colours_numbers():
    features, labels = job(ActiveRegressor, "embeddings")
    learner = label(ActiveRegressor(features, seed=0), labels, 10)
    ax = plots.pool_map(learner, ax=Figure().subplots())
    assert ax.collections[1].get_array().tolist() == learner.labels
    with pytest.raises(TypeError, match="chosen_rows"):
        plots.pool_map(features)
