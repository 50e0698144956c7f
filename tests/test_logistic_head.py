from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from torchlvs import LogisticHead


def problem(num_rows, num_columns, num_classes, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((num_rows, num_columns)) * rng.uniform(0.3, 3, num_columns) + 2
    logits = (features - 2) @ rng.standard_normal((num_columns, num_classes)) / num_columns**0.5
    classes = (logits + rng.gumbel(size=logits.shape)).argmax(1)
    return features, classes, rng.lognormal(0, 1, num_rows)


@pytest.mark.parametrize("shape", [(80, 5, 2), (80, 5, 4), (20, 40, 3)])
@pytest.mark.parametrize("ridge", [0.1, 30.0])
@pytest.mark.parametrize("intercept", [False, True])
def test_matches_scikit_learn(shape, ridge, intercept):
    features, classes, weights = problem(*shape)
    head = LogisticHead(*shape[1:], ridge=ridge, intercept=intercept, dtype=torch.float64)
    head.fit(features, classes, weights)
    expected = LogisticRegression(C=1 / ridge, fit_intercept=intercept, tol=1e-12, max_iter=9999)
    expected.fit(features, classes, weights)
    new = problem(*shape, seed=1)[0]
    np.testing.assert_allclose(head.predict_proba(new), expected.predict_proba(new), atol=1e-4)
    assert head.predict(new).tolist() == expected.predict(new).tolist()
    torch.testing.assert_close(head(new).softmax(1), head.predict_proba(new))


def test_auto_is_near_the_best_ridge_on_unseen_rows():
    features, classes, _ = problem(2200, 30, 3)

    def loss(ridge):
        head = LogisticHead(30, 3, ridge=ridge).fit(features[:200], classes[:200])
        return log_loss(classes[200:], head.predict_proba(features[200:]))

    losses = [loss(ridge) for ridge in np.logspace(-2, 4, 7)]
    assert loss("auto") < 1.05 * min(losses) < min(losses[0], losses[-1])


@pytest.mark.parametrize("present", [[1], [0, 2]])
def test_a_class_without_rows_is_never_predicted(present):
    features = problem(12, 3, 2)[0]
    head = LogisticHead(3, 3).fit(features, np.resize(present, 12))
    assert head.predict_proba(features)[:, present].sum(1).min() > 1 - 1e-6


def test_rows_of_weight_zero_do_not_count():
    features, classes, weights = problem(40, 3, 3)
    weights[:10] = 0
    heads = [
        LogisticHead(3, 3).fit(features[start:], classes[start:], weights[start:])
        for start in (0, 10)
    ]
    torch.testing.assert_close(*(head.state_dict() for head in heads))


def test_fits_and_predicts_on_any_device_by_name(device):
    features, classes, weights = problem(20, 2, 2)
    frame = pd.DataFrame(features, columns=["area", "rooms"])
    expected = LogisticHead(2, 2, ridge=1.0).fit(features, classes, weights).predict_proba(features)
    with torch.device("meta"), torch.autocast("cpu"):
        head = LogisticHead(2, 2, ridge=1.0, device=device).fit(frame, classes > 0, weights)
        found = head.predict_proba(frame[["rooms", "area"]])
    torch.testing.assert_close(found.float(), expected.float())
    predicted = head.predict(torch.tensor(features).float().to(device))
    assert (predicted.device, predicted.tolist()) == (device, expected.argmax(1).tolist())


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ([0, 1, 2], "holds 2 in row 2.*from 0 to 1"),
        ([0, -1, 1], "holds -1 in row 1"),
        ([0, 0.5, 1], "holds 0.5 in row 1"),
        ([0, None, 1], "nan in row 1"),
        (np.eye(3, 2), "one class per row"),
        (["cat", "dog", "cat"], "Number the classes"),
    ],
)
def test_targets_that_are_no_classes_are_refused(targets, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LogisticHead(3, 2).fit(np.eye(3), targets)


def test_a_version_1_head_opens_with_its_column_names():
    head = LogisticHead(2, 3)
    state = torch.load(Path(__file__).parent / "samples/logistic-head-v1.pt", weights_only=True)
    head.load_state_dict(state)
    assert head.predict(pd.DataFrame({"rooms": [0, 0, 6], "area": [0, 6, 0]})).tolist() == [0, 1, 2]
    state._metadata[""]["version"] = 2
    with pytest.raises(ValueError, match="Upgrade torchlvs"):
        head.load_state_dict(state)
