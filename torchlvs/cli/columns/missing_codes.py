"""Notice a number that stands for a gap, such as -999."""

import re

import numpy as np

_SAMPLE = 20_000
_FEWEST_VALUES = 6


def likely_missing_code(values: np.ndarray) -> int | None:
    """Return a whole number at either end of a column that looks like no measurement."""
    values = values[:: len(values) // _SAMPLE + 1]
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < _FEWEST_VALUES:
        return None
    for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])):
        code = float(distinct[end])
        if not code.is_integer() or not 0 < abs(code) < 1e15:
            continue
        nines = re.fullmatch(r"-?(9{2,}[789]?|32767|32768|65535)|-9", str(int(code))) is not None
        gap, width = abs(rest[end] - code), rest[-1] - rest[0]
        alone_below_zero = code < 0 <= rest[0] and (code != -1 or rest[0] > 0 or len(rest) > 20)
        if (nines or counts[end] > 2) and (gap > width or alone_below_zero):
            return int(code)
    return None
