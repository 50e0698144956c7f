"""Near copies in a whole pool, found within the leaves of random projection trees."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlvs.coresets.targets import Targets
from torchlvs.devices import full_precision
from torchlvs.geometry.base import BLOCK_CELLS
from torchlvs.geometry.copies import PROBES, copy_radius, first_copies, followed_to_the_end
from torchlvs.geometry.survey import Survey
from torchlvs.seeds import random_stream

_SKETCH_WIDTH = 32
# A tree costs this many distances, so a small pool is one leaf, and is searched exactly.
_DISTANCES, _SMALLEST_LEAF = 2**26, 128
# Trees are added while each still joins this proportion of the rows.
_MOST_TREES, _WORTH_A_TREE = 12, 2e-4
# Standardised numbers that differ by less are the same label.
_SAME_NUMBER = 0.1
# With fewer groups, of this many rows each, the pool is a table of categories.
_FEWEST_GROUPS, _CROWD = 200, 20


@dataclass(frozen=True)
class Duplicates:
    """Each row's group, named by its first row.

    Attributes:
        alike: Rows with nearly the same features.
        copies: Those of them that are one observation: all of a group has the same label.
    """

    alike: np.ndarray
    copies: np.ndarray


def find_duplicates(survey: Survey, targets: Targets) -> Duplicates:
    """Spend one pass on a sketch of each row, and search among those."""
    sketches, count = _sketches(survey), survey.rows.num_rows
    alike, own = np.arange(count), np.arange(count)
    with full_precision(sketches.device):
        probes = torch.from_numpy(survey.sampled[:PROBES]).to(sketches.device)
        radius = copy_radius(sketches, sketches[probes])
        for tree in range(_MOST_TREES):
            # One row stands for each group so far, so that large groups do not fill the leaves.
            rows = np.flatnonzero(alike == own)
            leaves = _leaves(sketches, rows, random_stream(survey.seed, "tree", tree))
            for part in leaves.split(max(1, BLOCK_CELLS // leaves.shape[1] ** 2)):
                firsts = part.gather(1, first_copies(sketches[part], radius))
                np.minimum.at(alike, part.cpu().numpy().ravel(), firsts.cpu().numpy().ravel())
            alike = followed_to_the_end(alike)
            if len(leaves) == 1 or len(rows) - (alike == own).sum() <= _WORTH_A_TREE * count:
                break
    values = targets.values.numpy().reshape(count, -1)
    differs = (np.abs(values - values[alike]) > _SAME_NUMBER).any(1)
    is_single = np.bincount(alike, differs)[alike] > 0
    if (alike == own).sum() < min(_FEWEST_GROUPS, count / _CROWD):
        is_single[:] = True
    if targets.classes:
        # A class that is one tight cluster could not be predicted without it.
        is_single |= (
            np.bincount(values[alike == own, 0], minlength=len(targets.classes))[values[:, 0]] < 2
        )
    return Duplicates(alike, np.where(is_single, own, alike))


def _sketches(survey: Survey) -> Tensor:
    """A random projection of each row, on the pool's device."""
    rows, geometry = survey.rows, survey.geometry
    shape = (rows.num_columns, min(rows.num_columns, _SKETCH_WIDTH))
    directions = np.linalg.qr(random_stream(survey.seed, "sketch").standard_normal(shape)).Q
    projection = torch.from_numpy(directions.astype(np.float32)).to(geometry.centre.device)
    sketches = projection.new_empty(rows.num_rows, shape[1])

    def project(span: slice, block: Tensor) -> None:
        # An embedding's own points would cost a square product.
        points = geometry.points(block) if survey.is_table else geometry.standardised(block)
        sketches[span] = points.float() @ projection

    rows.scan("Finding copies", geometry.centre.dtype, project)
    return sketches


def _leaves(sketches: Tensor, rows: np.ndarray, rng: np.random.Generator) -> Tensor:
    """The rows, halved again and again along random directions. Each leaf is ascending."""
    size = max(_SMALLEST_LEAF, _DISTANCES // len(rows))
    depth = int(np.ceil(np.log2(max(1, len(rows) / size))))
    # A few rows stand twice, so that all leaves are equally long.
    padded = np.concatenate([rows, rng.choice(rows, -len(rows) % 2**depth)])
    nodes = torch.from_numpy(padded).to(sketches.device)[None]
    directions = rng.standard_normal((depth, sketches.shape[1]), np.float32)
    for direction in torch.from_numpy(directions).to(sketches.device):
        order = (sketches @ direction)[nodes].argsort(1)
        nodes = nodes.gather(1, order).view(2 * len(nodes), -1)
    return nodes.sort(1).values
