"""What the regressor and the classifier learn, and what their heads and reports say."""

import enum

import numpy as np
import pandas as pd
import pytest
import torch

from tests.learners.jobs import clusters, job, label
from torchlvs import ActiveClassifier, ActiveRegressor, LearnedHead, select


@pytest.mark.parametrize("width", [4, 40])
def test_linear_targets_are_recovered_to_their_noise(width):
    features = torch.randn(600, width) * torch.linspace(1, 2, width)
    targets = features @ torch.randn(width, 2) + 100
    learner = label(ActiveRegressor(features, seed=0), targets, 3 * width)
    assert (learner.predict(features) - targets).abs().max() < 0.05
    assert learner.report(output=1).error < 0.05
    with pytest.raises(ValueError, match="Pass 0 to 1"):
        learner.report(output=2)


def test_a_curved_target_is_learnt_and_the_report_knows_how_well():
    features = torch.rand(1500, 2) * 4
    targets = 50 * features.sin().prod(1) + 3 * torch.randn(1500)
    learner = label(ActiveRegressor(features, seed=0), targets, 100)
    error, report = (learner.predict(features) - targets).square().mean().sqrt(), learner.report()
    assert error < 4
    assert report.error == pytest.approx(error, rel=0.25)
    assert report.baseline_error == pytest.approx(targets.std(), rel=0.25)
    assert (report.useful, report.suspects) == (True, ())
    row = learner.labeled[5].item()
    learner.teach([row], [1000 * targets.abs().max()])
    assert learner.report().suspects == (row,)


@pytest.mark.parametrize("make", [ActiveClassifier, ActiveRegressor])
def test_random_labels_are_called_useless_and_never_useful(make):
    jobs = (label(make(clusters()[0], seed=0), torch.randint(3, (400,)), 60, 60) for _ in range(5))
    verdicts = [learner.report().useful for learner in jobs]
    assert verdicts.count(False) >= 4
    assert True not in verdicts


@pytest.mark.parametrize("make", [ActiveClassifier, ActiveRegressor])
def test_a_tables_units_and_column_order_do_not_matter(make):
    features, labels = job(make, "table")
    frame = pd.DataFrame(features.double().numpy(), columns=list("abcde"))
    odd = frame * [1e-150, 1, 1e150, 1, 1] + [0, 1.7e9, 0, 0, 0]
    plain, other = make(frame, seed=0), make(odd.assign(constant=3.0), seed=0)
    for learner in (plain, other):
        learner.teach(range(30), labels[:30])
    outputs = other.head.predict(odd.assign(constant=3.0).iloc[:, ::-1])
    torch.testing.assert_close(outputs, plain.head.predict(frame), atol=1e-4, rtol=0)


def test_the_first_query_finds_every_cluster():
    features, classes = clusters(count=20)
    for rows in (
        ActiveClassifier(features, seed=0).query(20),
        select(features, 20, method="coverage", seed=0).indices,
    ):
        assert len(classes[rows].unique()) == 20
    assert len(classes[select(features, 20, method="uniform", seed=0).indices].unique()) < 18


def test_later_queries_go_to_the_boundary():
    features = torch.randn(1000, 2)
    classes = features[:, 0] > 0
    learner = label(ActiveClassifier(features, seed=0), classes, 20, 20)
    distances = features[learner.labeled, 0].abs()
    assert distances[20:].median() < distances[:20].median() / 1.5
    assert (learner.predict(features) == classes).float().mean() > 0.95
    assert learner.predict(features).dtype == torch.bool


def test_classes_may_arrive_one_by_one():
    features, codes = clusters()
    names = np.array(["pear", "apple", "fig", "=1+1"])[codes]
    learner = ActiveClassifier(features, seed=0)
    learner.teach([0, 4], names[[0, 4]])
    assert set(learner.predict(features)) == {"pear"}
    assert learner.predict_proba(features[:2]).tolist() == [[1], [1]]
    assert "same class" in str(learner.report())
    learner.forget(learner.query(5))
    learner.teach([1, 2], names[[1, 2]])
    assert learner.classes == ["apple", "fig", "pear"]
    learner.teach([3], names[[3]])
    assert (learner.predict(features) == names).all()
    chances = learner.predict_proba(features)
    assert (np.array(learner.classes)[chances.argmax(1)] == names).all()
    torch.testing.assert_close(chances.sum(1), torch.ones(400))


def test_classes_keep_their_type():
    class Fruit(str, enum.Enum):
        FIG = "fig"

    features = clusters()[0]
    for given, kept in [([Fruit.FIG], "fig"), (np.array([-3.0]), -3), (np.array([True]), True)]:
        learner = ActiveClassifier(features, seed=0)
        learner.teach([0], given)
        for found in (learner.classes[0], learner.predict(features[:1]).tolist()[0]):
            assert (found, type(found)) == (kept, type(kept))
    with pytest.raises(TypeError, match="mix types"):
        learner.teach([1], [1])
    with pytest.raises(TypeError, match="ActiveRegressor"):
        learner.teach([1], [0.5])


def test_a_wrong_class_is_named():
    features, classes = clusters()
    learner = ActiveClassifier(features, seed=0)
    learner.teach(range(100), classes[:100].index_fill(0, torch.tensor([17]), 3))
    assert learner.report().suspects == (17,)


@pytest.mark.parametrize("kind", ["embeddings", "table"])
def test_the_head_stands_alone(kind, tmp_path):
    features, targets = job(ActiveRegressor, kind)
    learner = label(ActiveRegressor(features.clone(), seed=0), targets, 20)
    expected, head = learner.predict(features), learner.head
    torch.save(head.state_dict(), tmp_path / "head.pt")
    label(learner, targets, 5)
    state = torch.load(tmp_path / "head.pt", weights_only=True)
    for module in (head, LearnedHead.from_state_dict(dict(state))):
        inputs = features.reshape(2, 200, -1).clone().requires_grad_()
        outputs = module(inputs)
        torch.testing.assert_close(outputs.detach().flatten(), expected)
        assert torch.autograd.grad(outputs.sum(), inputs)[0].abs().sum() > 0
    assert head.predict(features[:0]).shape == head(features[:0]).shape == (0, 1)
    assert head.double()(features).dtype == torch.float64
    del state["geometry.scale"]
    with pytest.raises(ValueError, match="damaged"):
        LearnedHead.from_state_dict(state)
    with pytest.raises(ValueError, match="not the state"):
        LearnedHead.from_state_dict({})


@pytest.mark.parametrize(("offset", "unit"), [(1.7e9, 1.0), (0.0, 1e-60)])
def test_labels_that_float32_cannot_tell_apart_get_a_warning_whose_remedy_works(offset, unit):
    features = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
    labels = offset + unit * features[:, 0].double()
    single, double = ActiveRegressor(features, seed=0), ActiveRegressor(features.double(), seed=0)
    for learner in (single, double):
        learner.teach(range(30), labels[:30])
    with pytest.warns(UserWarning, match="float64 features"):
        single.predict(features)
    assert (double.predict(features.double()) - labels).abs().max() < 0.1 * unit
