"""Telling the title, the header and the data of a table apart."""

import collections
import itertools
import re
from typing import NamedTuple

from ._errors import FileError
from ._numbers import is_missing, is_number
from ._rows import Row, rows
from ._text import Line


class Layout(NamedTuple):
    """Where the data start, and for each column its name in the header, or "" if it has none."""

    first_line: int
    names: list[str]
    columns_in_use: list[int]


def find_layout(
    lines: list[Line], comments: list[Line], separator: str, header: bool | None, notes: list[str]
) -> Layout:
    """The layout that the first lines show. `header` says whether there is one, if known."""
    table = list(rows(lines, separator))
    counted = [row.cells for row in table if any(map(is_number, row.cells))]
    if not counted:
        raise FileError("No row holds a number.")
    lengths = collections.Counter(map(len, counted))
    width = max(lengths, key=lambda length: (lengths[length], length))
    start = _first_data_row(table, counted, width, header)
    above, body = table[:start], table[start:]
    if not body:
        raise FileError("There are no samples below the header.", table[-1].line)
    heading = None if header is False else _heading(above, width)
    if heading is None and header is not False:
        if above and separator != " " and not _is_prose(lines, above[-1], body[0]):
            heading = _short_heading(above[-1], body, width)
        else:
            # NumPy writes the header as a comment.
            last = [line for line in comments if line.number < body[0].line][-1:]
            heading = _heading(list(rows(last, separator)), width)
    if skipped := [str(row.line) for row in above if heading is None or row.line != heading.line]:
        notes.append(f"Skipped as a title: line{'s' * (len(skipped) > 1)} {', '.join(skipped)}.")
    names = [" ".join(cell.split()) for cell in heading.cells] if heading else [""] * width
    in_use = [j for j in range(width) if names[j] or any(any(r.cells[j : j + 1]) for r in body)]
    return Layout(body[0].line, names, in_use)


def _first_data_row(
    table: list[Row], counted: list[list[str]], width: int, header: bool | None
) -> int:
    tally = collections.Counter(
        j for cells in counted for j, cell in enumerate(cells[:width]) if is_number(cell)
    )
    numeric = [j for j, count in tally.items() if 2 * count > len(counted)] or list(tally)

    def values(row: Row) -> list[str]:
        return [row.cells[j] for j in numeric if j < len(row.cells)]

    def is_data(row: Row) -> bool:
        # A broken first sample must reach the reader and be refused, not be skipped as a title.
        cells = values(row)
        if len(row.cells) != width and not (cells and is_number(cells[0])):
            return False
        return any(map(is_number, cells)) or (any(cells) and all(map(is_missing, cells)))

    start = next((i for i, row in enumerate(table) if is_data(row)), 0)
    if _heading(table[:start], width) or header is False:
        return start
    first = table[start]
    numbers = [cell for cell in first.cells if is_number(cell)]
    has_words = any(not is_number(cell) and not is_missing(cell) for cell in values(first))
    if header or (has_words and len(numbers) > 1 and _counts_up(numbers)):
        return start + 1
    if len(numbers) > 2 and numbers[0] == "0" and _counts_up(numbers):
        cause = "This line may be a sample, or number the columns. Say which with `header`."
        raise FileError(cause, first.line)
    return start


def _counts_up(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and all(
        int(b) == int(a) + 1 for a, b in itertools.pairwise(cells)
    )


def _heading(above: list[Row], width: int) -> Row | None:
    """The row with the most names. Rows of groups or of units repeat theirs, or leave gaps."""
    fitting = [row for row in above if len(row.cells) == width]
    return max(fitting, key=lambda row: len(set(row.cells) - {""}), default=None)


def _is_prose(lines: list[Line], row: Row, sample: Row) -> bool:
    """Whether a row is one phrase, or has spaces after its commas where the samples have none."""
    spaced = {number for number, text in lines if re.search("[,;] ", text)}
    is_phrase = sum(map(bool, row.cells)) == 1
    return is_phrase or (row.line in spaced and sample.line not in spaced)


def _short_heading(row: Row, body: list[Row], width: int) -> Row:
    """A header that leaves out the column of row names, as R writes it."""
    firsts = [sample.cells[0] for sample in body]
    if len(row.cells) == width - 1 and (_counts_up(firsts) or not any(map(is_number, firsts))):
        return Row(row.line, ["", *row.cells])
    raise FileError(
        f"The header has {len(row.cells)} names, but the samples have {width} values. "
        "If this line is a title, say with `header` that there is none.",
        row.line,
    )
