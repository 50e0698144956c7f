"""Headers of two or three lines, as survey tools write them."""

import re
from collections.abc import Sequence

JOINT = ": "
# SurveyMonkey's second line, and the third of Qualtrics, which only machines read.
_ANSWER = re.compile(r"(Open-Ended )?Response")
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")


def continues_header(
    above: Sequence[str], cells: Sequence[str], rows: Sequence[Sequence[str]], words: int
) -> bool:
    """Whether a line without numbers or dates holds more names.

    Args:
        above: The line before it, which holds names.
        cells: The line.
        rows: The lines below it.
        words: How many of its cells are words in a column of numbers or dates.
    """
    if any(map(_IMPORT_ID.match, cells)):
        return True
    columns = [[row[at] for row in rows if row[at : at + 1]] for at in range(len(cells))]
    filled = [(cell, column) for cell, column in zip(cells, columns, strict=True) if cell]
    if any(cell in column for cell, column in filled):
        return False
    if any(_ANSWER.fullmatch(cell) for cell, _ in filled):
        return True
    if len(cells) < 3:
        return False  # the line above may as well be a title with a comma in it
    # A row of data would hardly bring a new category to every column that has few.
    new_categories = sum(3 * len(set(column)) <= len(column) > 0 for _, column in filled)
    interlocked = "" in above[1:] or len({cell for cell, _ in filled}) < len(filled)
    return words + new_categories >= (2 if interlocked or words else 3)


def completes_header(above: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether a line of words holds the names that are blank or repeated in the header below."""
    lacking = [at for at, cell in enumerate(cells) if not cell or cells.count(cell) > 1]
    return (
        len(above) == len(cells) and sum(map(bool, above)) > 1 and any(above[at] for at in lacking)
    )


def join_names(lines: Sequence[Sequence[str]]) -> list[str]:
    """Give each column one name. A question also heads the blank cells after it."""
    lines = [cells for cells in lines if not any(map(_IMPORT_ID.match, cells))] or lines
    names, question = [], ""
    for at in range(max(map(len, lines))):
        first, *rest = (cells[at] if at < len(cells) else "" for cells in lines)
        question = first or question
        parts = [question if any(rest) else first, *rest]
        names.append(JOINT.join(dict.fromkeys(filter(None, parts))))
    return names
