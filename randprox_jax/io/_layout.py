"""Telling the title, the header and the data of a table apart."""

import collections
import itertools
import re
from typing import NamedTuple

from ._errors import FileError
from ._numbers import is_missing, is_number
from ._rows import Row, rows
from ._text import Line

LABEL_NAMES = ("label", "labels", "target", "class")


class Layout(NamedTuple):
    """Where the data start, and for each column its name in the header, or "" if it has none."""

    first_line: int
    names: list[str]
    columns_in_use: list[int]


class _Shape(NamedTuple):
    """What most samples look like: how many cells they have, and which of those are numbers."""

    width: int
    numeric: list[int]

    @classmethod
    def of(cls, table: list[Row]) -> "_Shape":
        counted = [row.cells for row in table if any(map(is_number, row.cells))]
        if not counted:
            raise FileError("There are no samples: no row holds a number.")
        lengths = collections.Counter(map(len, counted))
        width = max(lengths, key=lambda length: (lengths[length], length))
        tally = collections.Counter(
            j for cells in counted for j, cell in enumerate(cells[:width]) if is_number(cell)
        )
        return cls(width, sorted([j for j in tally if 2 * tally[j] > len(counted)] or tally))

    def values(self, row: Row) -> list[str]:
        return [row.cells[j] for j in self.numeric if j < len(row.cells)]

    def is_sample(self, row: Row) -> bool:
        """True for a broken one too, which must be refused and not be skipped as a title."""
        values = self.values(row)
        if len(row.cells) != self.width:
            return bool(values) and is_number(values[0])
        return any(map(is_number, values)) or (any(values) and all(map(is_missing, values)))

    def heading(self, candidates: list[Row]) -> Row | None:
        """The row with the most names. Rows of groups or of units repeat theirs, or leave gaps."""
        fitting = [row for row in candidates if len(row.cells) == self.width]
        return max(fitting, key=_merit, default=None)


def _merit(row: Row) -> tuple[int, bool]:
    """A title may have as many cells as the header, but does not name the labels."""
    names = [cell.lower() for cell in row.cells]
    return len(set(row.cells) - {""}), names[0] == "y" or any(name in LABEL_NAMES for name in names)


def find_layout(
    lines: list[Line], comments: list[Line], separator: str, header: bool | None, notes: list[str]
) -> Layout:
    """The layout that the first lines show. `header` says whether there is one, if known."""
    table = list(rows(lines, separator))
    shape = _Shape.of(table)
    start = _first_sample(table, shape, header)
    above, body = table[:start], table[start:]
    if not body:
        raise FileError("There are no samples below the header.", table[-1].line)
    if header is False:
        heading = None
    elif not (heading := shape.heading(above)):
        if above and (
            _skips_row_names(lines, above[-1], body, header)
            if separator == " "
            else not _is_prose(lines, above[-1], body[0])
        ):
            heading = _uneven_heading(above[-1], body, shape.width)
        else:
            heading = _commented_heading(comments, body[0], separator, shape, notes)
    if skipped := [str(row.line) for row in above if heading is None or row.line != heading.line]:
        notes.append(f"Skipped as a title: line{'s' * (len(skipped) > 1)} {', '.join(skipped)}.")
    if hidden := [line.number for line in comments if _is_like_sample(line, separator, shape)]:
        notes.append(f"Skipped as comments: {len(hidden):,} like samples, from line {hidden[0]}.")
    names = [" ".join(cell.split()) for cell in heading.cells] if heading else [""] * shape.width
    filled = {j for row in body for j, cell in enumerate(row.cells) if cell}
    in_use = [j for j, name in enumerate(names) if name or j in filled]
    return Layout(body[0].line, names, in_use)


def _first_sample(table: list[Row], shape: _Shape, header: bool | None) -> int:
    samples = [i for i, row in enumerate(table) if shape.is_sample(row)] or [0]
    whole = next((i for i in samples if len(table[i].cells) == shape.width), samples[0])
    if heading := shape.heading(table[:whole]):
        # A row of units shows by its words where numbers belong, but one word may be a slip.
        below = table.index(heading) + 1
        return next(i for i in samples if i >= below) if len(shape.numeric) > 1 else below
    if header is False:
        return samples[0]
    first = table[whole]
    numbers = [cell for cell in first.cells if is_number(cell)]
    has_words = any(not is_number(cell) and not is_missing(cell) for cell in shape.values(first))
    if has_words and len(numbers) > 1 and _counts_up(numbers):
        return whole + 1
    # A promised header is this row, unless one of another length is above it.
    if header and not any(len(row.cells) > 1 for row in table[whole - 1 : whole]):
        return whole + 1
    if not header and len(numbers) > 2 and numbers[0] == "0" and _counts_up(numbers):
        cause = "This line may be a sample, or number the columns. Say which with `header`."
        raise FileError(cause, first.line)
    return samples[0]


def _counts_up(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and all(
        float(b) == float(a) + 1 for a, b in itertools.pairwise(cells)
    )


def _skips_row_names(lines: list[Line], row: Row, body: list[Row], header: bool | None) -> bool:
    """Whether words between spaces are a header as R writes it, one name short, and no title."""
    if not len(row.cells) == len(body[0].cells) - 1 > 1:
        return False
    if header or dict(lines)[row.line].lstrip().startswith('"'):
        return True
    if len(body) > 1 and _counts_up([sample.cells[0] for sample in body]):
        cause = "This line may be a title, or name all columns but the row numbers."
        raise FileError(f"{cause} Say which with `header`.", row.line)
    return False


def _is_prose(lines: list[Line], row: Row, sample: Row) -> bool:
    """Whether a row is one phrase, or has spaces after its commas where the samples have none."""
    spaced = {number for number, text in lines if re.search("[,;] ", text)}
    is_phrase = sum(map(bool, row.cells)) == 1
    return is_phrase or (row.line in spaced and sample.line not in spaced)


def _uneven_heading(row: Row, body: list[Row], width: int) -> Row:
    """A header whose last columns are mostly empty, or that skips the row names, as R's does."""
    if len(row.cells) > width:
        return row
    firsts = [sample.cells[0] for sample in body]
    if len(row.cells) == width - 1 and (_counts_up(firsts) or not any(map(is_number, firsts))):
        return Row(row.line, ["", *row.cells])
    raise FileError(
        f"The header has {len(row.cells)} names, but the samples have {width} values. "
        "If this line is a title, say with `header` that there is none.",
        row.line,
    )


def _commented_heading(
    comments: list[Line], sample: Row, separator: str, shape: _Shape, notes: list[str]
) -> Row | None:
    """The header as NumPy writes it, in the last comment above the samples."""
    last = [line for line in comments if line.number < sample.line][-1:]
    heading = shape.heading([row for row in rows(last, separator) if not shape.is_sample(row)])
    if heading:
        notes.append(f"The comment in line {heading.line} is taken to name the columns.")
    return heading


def _is_like_sample(comment: Line, separator: str, shape: _Shape) -> bool:
    """Whether a comment may be a sample whose first cell begins with the comment sign."""
    table = rows([comment], separator)
    return any(len(r.cells) == shape.width and all(map(is_number, shape.values(r))) for r in table)
