"""Determinantal laws over sorted tuples, enumerated from their definitions in NumPy."""

import itertools
from collections import Counter

import numpy as np

from tests.laws import normalised


def uneven_rows(num_rows, num_columns, seed=0):
    """Rows in general position, of such unlike sizes that different laws are far apart."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal((num_rows, num_columns)) * np.geomspace(0.4, 2.5, num_rows)[:, None]


def as_set(indices):
    return tuple(sorted(indices.tolist()))


def subsets(count, size=None):
    sizes = range(count + 1) if size is None else [size]
    return [subset for size in sizes for subset in itertools.combinations(range(count), size)]


def mean(law, function):
    return sum(chance * function(list(outcome)) for outcome, chance in law.items())


def given(law, rows):
    """The law conditioned on holding ``rows``."""
    return normalised({subset: mass for subset, mass in law.items() if set(rows) <= set(subset)})


def ensemble_law(kernel, size=None):
    """The L-ensemble, or with a size the k-DPP."""
    sets = subsets(len(kernel), size)
    return normalised({subset: np.linalg.det(kernel[np.ix_(subset, subset)]) for subset in sets})


def marginal_law(kernel):
    def chance(subset):
        left_out = ~np.isin(np.arange(len(kernel)), subset)
        return abs(np.linalg.det(kernel - np.diag(left_out)))

    return normalised({subset: chance(subset) for subset in subsets(len(kernel))})


def volume_law(design, size, penalty=0):
    """Pr(S) ∝ det(X_SᵀX_S + penalty)."""
    grams = {s: design[list(s)].T @ design[list(s)] for s in subsets(len(design), size)}
    return normalised({subset: np.linalg.det(gram + penalty) for subset, gram in grams.items()})


def removal_chances(design, subset, penalty=0):
    """For each row, the share of the determinant that is left without it."""

    def volume(rows):
        return np.linalg.det(design[rows].T @ design[rows] + penalty)

    without = [[other for other in subset if other != row] for row in subset]
    return np.array([max(volume(rows), 0) for rows in without]) / volume(list(subset))


def reverse_law(design, size, penalty=0, fixed=()):
    """The law of reverse iterative sampling, by following every path of removals."""
    law = {tuple(range(len(design))): 1.0}
    for _ in range(len(design) - size):
        following = Counter()
        for subset, mass in law.items():
            chances = removal_chances(design, subset, penalty) * ~np.isin(subset, fixed)
            for place, chance in enumerate(chances / chances.sum()):
                following[subset[:place] + subset[place + 1 :]] += mass * chance
        law = normalised(following)
    return law
