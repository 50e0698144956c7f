"""Whether the classifier is as often right as its probabilities say, from 2 to 500 classes."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from sklearn.cluster import KMeans

from benchmarks.embeddings import CLASSES, Job, load_job, load_set, split
from benchmarks.learners.runs import in_rounds, random_rows, stored, taught
from benchmarks.tables import print_table
from torchlvs import ActiveClassifier

# Classes, and a spread at which about two rows in three are classified rightly.
_GAUSSIAN = {2: 8.0, 5: 4.5, 20: 3.0, 100: 2.2, 500: 1.8}
_LABELS_PER_CLASS, _FEWEST_LABELS, _ROUNDS = 5, 200, 4
# With this many classes a run has thousands of labels, so it is slow and varies little.
_MANY = 200


def jobs(folder: str) -> Iterator[tuple[str, Job]]:
    for name in (*CLASSES["held out"], "banking77/minilm"):
        yield name, load_job(folder, name)
    features = load_set(folder, "emobank-valence/minilm")[0]
    other_view = load_set(folder, "emobank-valence/e5")[0].numpy()
    for count in (50, 500):
        cells = KMeans(count, n_init=1, max_iter=10, random_state=0).fit_predict(other_view)
        yield "emobank clusters", split(features, torch.tensor(cells).long())
    for count, spread in _GAUSSIAN.items():
        generator, labels = torch.Generator().manual_seed(1), torch.arange(8000) % count
        centres, noise = (torch.randn(rows, 96, generator=generator) for rows in (count, 8000))
        yield "Gaussian clusters", split(centres[labels] + spread * noise, labels)


def run(job: Job, budget: int, queried: bool, seed: int) -> list[float]:
    """The accuracy on unseen rows, the mean top probability's excess over it, and the suspects."""
    learner = ActiveClassifier(job.features, seed=seed)
    if queried:
        list(in_rounds(learner, job, [budget * (1 + n) // _ROUNDS for n in range(_ROUNDS)]))
    else:
        taught(learner, job, random_rows(job, budget, seed))
    top, places = learner.predict_proba(job.unseen_features).max(1)
    accuracy = float((torch.tensor(learner.classes)[places] == job.unseen_labels).double().mean())
    return [accuracy, float(top.mean()) - accuracy, len(learner.report().suspects)]


def main(folder: str, seeds: int) -> None:
    gaps = []

    def rows() -> Iterator[list[object]]:
        for name, job in jobs(folder):
            count = int(job.labels.max()) + 1
            budget, cells = max(_FEWEST_LABELS, _LABELS_PER_CLASS * count), []
            for queried in (False, True):
                key, once = f"ours/calibration/{name}-{count}-{queried}", partial(run, job, budget)
                runs = [
                    stored(f"{key}-{seed}", partial(once, queried, seed))
                    for seed in range(seeds if count < _MANY else 1)
                ]
                gaps.extend(gap for _, gap, _ in runs)
                accuracy, gap, suspects = np.mean(runs, 0)
                cells += [f"{accuracy:.2f}", f"{gap:+.3f}", f"{suspects:.1f}"]
            yield [name, count, budget, *cells]

    header = ["Random: accuracy", "gap", "suspects", "Queried: accuracy", "gap", "suspects"]
    print_table(["Set", "Classes", "Labels", *header], rows(), "Calibration")
    print(f"Single runs within 0.05: {np.mean(np.abs(gaps) <= 0.05):.0%} of {len(gaps)}")
