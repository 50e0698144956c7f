"""With a fifth of the labels wrong: training on 5%, and finding the wrong ones beside cleanlab."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict

from benchmarks.coresets.runs import stored, stratified
from benchmarks.coresets.tasks import Task, load_task
from benchmarks.coresets.worth import Cell
from benchmarks.tables import print_table
from torchlvs import coreset

SETS = (
    *("fashion", "trec/minilm", "banking77/minilm"),
    *("cifar10/dinov2", "subjectivity/minilm", "tweet-emotion/minilm", "diamonds-cut"),
)
# On rows of mean square length one. cleanlab gets the best, and is timed for that one alone.
_INVERSE_PENALTIES = (1.0, 10.0)


def by_coreset(task: Task, budget: int) -> list[np.ndarray]:
    return [coreset(task.features, task.targets, budget, seed=0).suspects.numpy()]


def by_cleanlab(task: Task, inverse_penalty: float) -> list[np.ndarray]:
    """Its list of label issues, and its ranking of all rows."""
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    features, labels = task.features.numpy(), task.targets.numpy()
    features = (features - features.mean(0)) / features.var(0).sum() ** 0.5
    model = LogisticRegression(C=inverse_penalty, max_iter=300)
    chances = cross_val_predict(model, features, labels, cv=5, method="predict_proba")
    listed = find_label_issues(
        labels, chances, return_indices_ranked_by="self_confidence", n_jobs=1
    )
    return [listed, get_label_quality_scores(labels, chances).argsort()]


def judged(find: Callable[[], list[np.ndarray]], is_wrong: np.ndarray) -> list[float]:
    """Each list's average precision, with the unlisted rows tied last, and then the seconds."""
    start = time.process_time()
    lists, precisions = find(), []
    seconds = time.process_time() - start
    for rows in lists:
        scores = np.zeros(len(is_wrong))
        scores[rows] = np.arange(len(rows), 0, -1)
        precisions.append(float(average_precision_score(is_wrong, scores)))
    return [*precisions, seconds]


def main(folder: str) -> None:
    def rows() -> Iterator[list[str]]:
        for name in SETS:
            clean = load_task(folder, name)
            task, budget = clean.with_wrong_labels(), round(0.05 * len(clean.targets))
            is_wrong, cell = (
                (task.targets != clean.targets).numpy(),
                Cell(f"{name}-noisy", task, budget),
            )
            theirs = [
                stored(
                    f"cleanlab/{name}-{c}", partial(judged, partial(by_cleanlab, task, c), is_wrong)
                )
                for c in _INVERSE_PENALTIES
            ]
            listed, ranked, seconds = max(theirs, key=lambda found: found[1])
            errors = [cell.errors("random", partial(stratified, task, budget)), cell.all_rows()]
            find = partial(judged, partial(by_coreset, task, budget), is_wrong)
            own, own_seconds = stored(f"ours/{name}-suspects", find)
            yield [
                name,
                *(f"{found[:, 0].mean():.3f}" for found in (*errors, cell.ours())),
                *(f"{precision:.3f}" for precision in (own, listed, ranked)),
                f"{own_seconds:.1f}, {seconds:.1f}",
            ]

    header = ["Set", "Error: random 5%", "all rows", "coreset", "Precision: suspects"]
    header += ["cleanlab's list", "its whole ranking", "Seconds: coreset, cleanlab"]
    print_table(header, rows(), "A fifth of the labels wrong")
