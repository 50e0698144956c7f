from functools import partial

import numpy as np
import pytest
import torch
from sklearn import metrics
from torchmetrics import MeanSquaredError, MetricCollection

from torchlvs import WeightedMeanAbsoluteError, WeightedMeanSquaredError, WeightedR2Score
from torchlvs.metrics import WeightedAccuracy, WeightedF1Score

REFERENCES = {
    "mse": metrics.mean_squared_error,
    "rmse": lambda *values, **weights: metrics.mean_squared_error(*values, **weights) ** 0.5,
    "mae": metrics.mean_absolute_error,
    "r2": metrics.r2_score,
}


def collection(outputs=1):
    return MetricCollection(
        {
            "mse": WeightedMeanSquaredError(),
            "rmse": WeightedMeanSquaredError(squared=False),
            "mae": WeightedMeanAbsoluteError(),
            "r2": WeightedR2Score(num_outputs=outputs),
        }
    )


def assert_matches(found, preds, target, weight):
    preds, target, weight = (part.cpu().double().numpy() for part in (preds, target, weight))
    wanted = {name: f(target, preds, sample_weight=weight) for name, f in REFERENCES.items()}
    assert {name: float(found[name]) for name in wanted} == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("outputs", [1, 3])
def test_batches_and_totals_match_scikit_learn(device, outputs):
    target, weight = torch.randn(50, outputs, device=device), torch.rand(50, device=device)
    preds = target + torch.randn_like(target) / 2
    weight[:3] = 0
    both = collection(outputs).to(device)
    for rows in torch.arange(50).split([20, 7, 23]):
        batch = preds[rows], target[rows], weight[rows]
        assert_matches(both(*batch), *batch)
    assert_matches(both.compute(), preds, target, weight)


def test_a_collection_does_not_fuse_metrics_that_agree_on_the_first_batch():
    preds, target, weight = torch.tensor([1.0, 0, 5, 2]), torch.tensor([0, 0, 1, 4]), torch.rand(4)
    both = collection()
    both.add_metrics({"plain": MeanSquaredError()})
    for rows in (slice(2), slice(0), slice(2, 4)):
        both.update(preds[rows], target[rows], weight=weight[rows])
    assert_matches(both.compute(), preds, target, weight)
    assert both.compute()["plain"] == 21 / 4


def test_a_large_offset_and_a_narrow_model_cost_no_accuracy():
    target, weight = 1.7e9 + torch.randn(200, dtype=torch.float64), torch.rand(200)
    preds = target + torch.randn(200) / 3
    model = torch.nn.ModuleDict({"metrics": collection()}).to(torch.bfloat16)
    with torch.autocast("cpu"):
        for rows in torch.arange(200).split(7):
            model["metrics"].update(preds[rows, None], target[rows], weight[rows])
    assert_matches(model["metrics"].compute(), preds, target, weight)


def test_the_default_device_is_not_used():
    batch, both = (torch.randn(9), torch.randn(9), torch.rand(9)), collection()
    with torch.device("meta"):
        found = both(*batch)
    assert_matches(found, *batch)


@pytest.mark.parametrize(("error", "score"), [(0.0, 1.0), (0.5, 0.0)])
def test_a_constant_target(error, score):
    metric, target = WeightedR2Score(), torch.full((7,), 0.1, dtype=torch.float64)
    for _ in range(3):
        metric.update(target + error, target, torch.rand(7))
    assert metric.compute() == score


def test_a_batch_value_is_differentiable():
    preds, weight = torch.randn(5, requires_grad=True), torch.rand(5)
    WeightedMeanSquaredError()(preds, torch.zeros(5), weight).backward()
    torch.testing.assert_close(preds.grad, 2 * preds * weight / weight.sum())


@pytest.mark.parametrize(
    ("target", "weight", "message"),
    [
        ([0.0, 1], [1.0, -1], "weight is negative in row 1"),
        ([0.0, 1], [1.0, np.nan], "weight holds nan in row 1"),
        ([0.0, np.inf], [1.0, 1], "target holds inf in row 1"),
        ([0.0, 1], [1.0], "one value per row"),
        ([[0.0, 1], [1, 0]], [1.0, 1], "one prediction for each target"),
    ],
)
def test_bad_batches_are_refused(target, weight, message):
    for metric in collection().values():
        with pytest.raises(ValueError, match=message):
            metric.update(torch.zeros(2), torch.tensor(target), torch.tensor(weight))


def test_a_batch_without_weight_is_harmless_but_has_no_value():
    batch, both = (torch.randn(9), torch.randn(9), torch.rand(9)), collection()
    assert all(value.isnan() for value in both(*batch[:2], torch.zeros(9)).values())
    both.update(*batch)
    assert_matches(both.compute(), *batch)


def test_other_outputs_than_promised_are_refused():
    with pytest.raises(ValueError, match="num_outputs=2"):
        WeightedR2Score().update(torch.ones(3, 2), torch.ones(3, 2), torch.ones(3))


@pytest.mark.parametrize("form", ["logits", "classes", "probability", "logit"])
def test_accuracy_and_f1_match_scikit_learn(form):
    count = 4 if form in ("logits", "classes") else 2
    logits, target, weight = torch.randn(60, count), torch.randint(2, (60,)), torch.rand(60)
    logits[:, 3:] = -9  # class 2 is only predicted, and class 3 never occurs
    margin, classes = logits[:, 1] - logits[:, 0], logits.argmax(1)
    preds = {"logits": logits, "classes": classes, "probability": margin.sigmoid(), "logit": margin}
    options = {"threshold": 0} if form == "logit" else {}
    averages = ["macro", "weighted", "micro"] + ["binary"] * (count == 2)
    scores = {name: WeightedF1Score(count, average=name, **options) for name in averages}
    scores["each"] = WeightedF1Score(count, average=None, **options)
    scores = MetricCollection({**scores, "accuracy": WeightedAccuracy(**options)})
    for rows in torch.arange(60).split([1, 0, 29, 30]):
        scores.update(preds[form][rows], target[rows], weight[rows])
    found, f1 = scores.compute(), partial(metrics.f1_score, target, classes, sample_weight=weight)
    for name in averages:
        assert found[name] == pytest.approx(f1(average=name), rel=1e-5)
    each = f1(average=None, labels=range(count), zero_division=0)
    np.testing.assert_allclose(found["each"], each, rtol=1e-5)
    accuracy = metrics.accuracy_score(target, classes, sample_weight=weight)
    assert found["accuracy"] == pytest.approx(accuracy, rel=1e-5)


def test_a_collection_does_not_fuse_thresholds_that_agree_on_the_first_batch():
    both = MetricCollection({str(t): WeightedAccuracy(threshold=t / 10) for t in (3, 7)})
    for score in (0.9, 0.5):
        both.update(torch.tensor([score]), torch.ones(1), torch.ones(1))
    assert both.compute() == {"3": 1, "7": 0.5}


@pytest.mark.parametrize(
    ("preds", "target", "weight", "message"),
    [
        ([0.2, 3.0], [0, 1], [1, 1], "preds holds 3.0 in row 1.*threshold=0"),
        ([[0, 1], [0, np.nan]], [0, 1], [1, 1], "preds holds nan in row 1"),
        ([0, 2], [0, 1], [1, 1], "preds holds 2 in row 1"),
        ([0, 1], [0, -100], [1, 1], "target holds -100 in row 1"),
        ([0, 1], [0, 0.5], [1, 1], "target holds 0.5 in row 1"),
        ([0, 1], [0, 1], [1, -1], "weight is negative in row 1"),
    ],
)
def test_bad_classes_are_refused_by_compute_at_the_latest(preds, target, weight, message, device):
    batch = [torch.tensor(part, device=device) for part in (preds, target, weight)]
    for metric in (WeightedAccuracy(2).to(device), WeightedF1Score(2).to(device)):
        if device.type == "cpu":
            with pytest.raises(ValueError, match=message):
                metric(*batch)
        else:
            assert metric(*batch).isnan()
            with pytest.raises(ValueError, match="1 invalid value"):
                metric.compute()


def test_a_step_never_waits_for_the_device_and_the_sums_survive_leaving_it(accelerator):
    batch = torch.rand(9), torch.randint(2, (9,)), torch.rand(9)
    here, there = collection(), collection()
    for scores in (here, there):
        scores.add_metrics({"accuracy": WeightedAccuracy(), "f1": WeightedF1Score(2)})
    there.to(accelerator.device)
    moved = [part.to(accelerator.device) for part in batch]
    with accelerator.watch() as seen:
        there(*moved)
    assert seen.synchronisations + seen.uploads == []
    torch.testing.assert_close(there.cpu().compute(), here(*batch))


def test_axes_that_flattening_would_mix_up_are_refused():
    values, weight = torch.randn(4, 2, 3), torch.ones(4)
    with pytest.raises(ValueError, match=r"\(4, 2, 3\) and target \(4, 3, 2\)"):
        WeightedMeanSquaredError().update(values, values.mT, weight)
    with pytest.raises(ValueError, match="pool any further axes"):
        WeightedAccuracy().update(values, torch.zeros(4).long(), weight)
    assert WeightedMeanSquaredError()(values, values.flatten(1), weight) == 0
