"""Rescaled volume sampling (Dereziński, Warmuth and Hsu, 2018): the core plus independent rows."""

import zlib

from torchlvs.linalg.scores import Scores
from torchlvs.methods.parts.core import draw_core
from torchlvs.methods.parts.independent import earlier_sequence, extend_sequence, merge_repeats
from torchlvs.methods.parts.request import Request, WeightedRows, beside_labeled


def draw(request: Request) -> WeightedRows:
    """Draw `budget` rows with replacement, from the user's q or else by leverage."""
    q_checksum = _checksum(request.q)
    if len(request.earlier):
        # Over other rows, the same q has another checksum.
        both_given = None not in (request.state["q"], q_checksum)
        if request.state["q"] != q_checksum and not (both_given and request.change):
            raise ValueError(
                "extend was drawn with another q than this call's. Pass the same q again."
            )
        start, core_size = earlier_sequence(request), request.state["core_size"]
    else:
        start = draw_core(request)
        core_size = len(start)
    scores = (request.q or request.factors.scores(request.ridge)).without(request.labeled)
    sequence = extend_sequence(request, scores, start)
    rows, weights = merge_repeats(sequence, scores, _divisor(request, len(sequence), core_size))
    state = {"draws": sequence.tolist(), "core_size": core_size, "q": q_checksum}
    return beside_labeled(request, rows, weights, **state)


def _divisor(request: Request, draws: int, core_size: int) -> float:
    """The k in the weight 1/(k·q).

    With a fixed k, the mean product of t rows' weights is k(k−1)…(k−t+1)/kᵗ, not 1. That cancels
    when every core has the same size. A ridge or labelled rows mix sizes, and would bias the fit.
    A Gamma(k + 1) divisor makes the mean 1 for every t; given the core, it is Gamma(k + 1 − |T|).
    """
    if request.ridge == 0 and not len(request.labeled):
        return draws
    return float(request.stream("divisor", draws).gamma(draws + 1 - core_size))


def _checksum(q: Scores | None) -> int | None:
    if q is None:
        return None
    return zlib.crc32((q.local / q.total).astype("<f4").tobytes())
