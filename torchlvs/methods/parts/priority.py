"""Priority sampling (Duffield, Lund and Thorup, 2007): a fixed number of distinct rows."""

import numpy as np

from torchlvs.linalg.scores import Scores
from torchlvs.linalg.subset import with_gaps
from torchlvs.seeds import row_uniforms

_CHUNK_ROWS = 2**15


def highest_priorities(
    scores: Scores, seed: int, count: int, taken: np.ndarray, gaps: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """The `count` rows outside `taken` with the highest score/uniform, highest first.

    `gaps` are the sorted positions of rows that have left the pool. With them, every other row
    keeps the uniform that it had.

    Returns:
        The rows, and the next priority after theirs, or 0 if no row is left.
    """
    needed = count + len(taken) + 1
    rows, priorities = np.empty(0, dtype=np.int64), np.empty(0)
    floor, step = -1.0, max(_CHUNK_ROWS, needed)
    for offset in range(0, len(scores.local), step):
        chunk, start = scores.local[offset : offset + step], scores.start + offset
        found = chunk / _uniforms(seed, start, start + len(chunk), gaps)
        # After the first chunks, few rows beat the leaders, so little is ever ranked.
        leading = np.flatnonzero(found > floor)
        rows = np.concatenate([rows, start + leading])
        priorities = np.concatenate([priorities, found[leading]])
        if len(rows) > 2 * needed:
            rows, priorities = _leaders(rows, priorities, needed)
            floor = priorities[-1]
    shards = scores.processes.gather(_leaders(rows, priorities, needed))
    rows, priorities = (np.concatenate(part) for part in zip(*shards, strict=True))
    free = ~np.isin(rows, taken)
    rows, priorities = _leaders(rows[free], priorities[free], count + 1)
    return rows[:count], float(priorities[count]) if len(rows) > count else 0.0


def _uniforms(seed: int, start: int, stop: int, gaps: np.ndarray | None) -> np.ndarray:
    if gaps is None:
        return row_uniforms(seed, start, stop)
    places = with_gaps(np.arange(start, stop), gaps)
    return row_uniforms(seed, int(places[0]), int(places[-1]) + 1)[places - places[0]]


def _leaders(rows: np.ndarray, priorities: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` highest, sorted. Ties, which are rows of score zero, go to the earlier row."""
    if len(rows) > count:
        contending = priorities >= np.partition(priorities, -count)[-count]
        rows, priorities = rows[contending], priorities[contending]
    order = np.lexsort((rows, -priorities))[:count]
    return rows[order], priorities[order]
