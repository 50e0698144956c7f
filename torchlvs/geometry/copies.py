"""Near copies among labelled rows. They share their label's error, so cannot check each other."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import full_precision
from torchlvs.geometry.base import BLOCK_CELLS, nearest, squared_distances

# Copies are within these proportions of the usual squared distance to a row's neighbours, or to
# any other row. The second finds copies that outnumber the neighbours.
_OF_NEIGHBOURS, _OF_ANY = 0.06, 0.005
_NEIGHBOURS, _PROBES = 16, 256
# A spot is a feature of the pool, such as a cell of a table of categories, if it holds this many
# rows, and at least this proportion of what its labels suggest.
_CROWD, _EXPECTED = 20, 0.25


def copy_radius(points: Tensor) -> Tensor:
    """The squared distance within which points in random order count as copies."""
    distances = squared_distances(points[:_PROBES], points)
    place = min(_NEIGHBOURS, len(points) // 8) + 1
    neighbours = distances.topk(place, largest=False).values[:, -1].median()
    return (_OF_NEIGHBOURS * neighbours).maximum(_OF_ANY * distances[:, :_PROBES].median())


def first_copies(points: Tensor, radius: Tensor) -> Tensor:
    """For each point, the first that lies within the radius. Leading axes are batches."""
    count = points.shape[-2]
    places, found = torch.arange(count, device=points.device), []
    for block in places.split(max(1, BLOCK_CELLS // count)):
        distances = squared_distances(points[..., block, :], points)
        found.append(torch.where(distances <= radius, places, count).amin(-1).minimum(block))
    return torch.cat(found, -1)


def followed_to_the_end(links: np.ndarray) -> np.ndarray:
    """Where each chain of links to earlier positions ends."""
    while not np.array_equal(further := links[links], links):
        links = further
    return links


def near_copies(points: Tensor, pool_size: int, unlabelled: Callable[[], Tensor]) -> np.ndarray:
    """For each labelled row, the position of the first row of its group.

    Rows in a spot where the pool is crowded stay single, since new rows will land there too.

    Args:
        points: Of the labelled rows, in random order.
        pool_size: How many rows there are, these included.
        unlabelled: Gives the points of a random sample of the others, which may be empty.
    """
    count, own = len(points), np.arange(len(points))
    with full_precision(points.device):
        radius = copy_radius(points)
        groups = followed_to_the_end(first_copies(points, radius).cpu().numpy())
        if np.array_equal(groups, own):
            return groups
        sizes = np.bincount(groups, minlength=count)
        in_pool = sizes.astype(float)
        if len(others := unlabelled()):
            distances, places = nearest(others, points)
            near = groups[places.cpu().numpy()[(distances <= radius).cpu().numpy()]]
            in_pool = sizes + np.bincount(near, minlength=count) * (pool_size - count) / len(others)
    # Where most spots are crowded, the small ones are of the same sort.
    is_large = np.maximum(in_pool, np.median(in_pool[groups])) >= _CROWD
    is_crowded = is_large & (in_pool / pool_size >= _EXPECTED * sizes / count)
    return np.where(is_crowded[groups], own, groups)
