"""Samples from a table with one row each."""

import array
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from . import _numbers
from ._errors import FileError, quoted
from ._labels import Labeled, parse_label
from ._layout import LABEL_NAMES, Layout, find_layout
from ._rows import Row, find_separator, first_lines, rows, without_comments
from ._text import Line

Column = str | int
_ROW_NAMES = re.compile(r"(Unnamed: 0)?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def read_table(
    lines: list[Line],
    notes: list[str],
    label: Column | None,
    ignore: Sequence[Column],
    header: bool | None,
    separator: str | None,
    decimal: str | None,
) -> Labeled:
    """The samples, with every choice that is None made from the content."""
    lines, comments = without_comments(lines)
    separator = separator or find_separator(first_lines(lines))
    layout = find_layout(first_lines(lines), comments, separator, header, notes)
    body = [line for line in lines if line.number >= layout.first_line]
    label_column, features = _choose_columns(layout, label, ignore, notes)
    names = [name or j + 1 for j, name in enumerate(layout.names)]

    def chosen() -> Iterator[Row]:
        for line, cells in _full_rows(rows(body, separator), layout):
            yield Row(line, [cells[j] for j in (*features, label_column)])

    decimal = decimal or _numbers.decimal_mark(chosen(), separator)
    values, labels, numbers, grouped = array.array("d"), [], [], None
    for row in chosen():
        *cells, label_cell = row.cells
        found = _plain_values(cells, decimal)
        if found is None:
            found = [
                _value(cell, decimal, names[j], row.line, row.line == layout.first_line)
                for j, cell in zip(features, cells, strict=True)
            ]
        grouped = grouped or _note_on_thousands(row, decimal)
        values.extend(found)
        labels.append(parse_label(label_cell, decimal))
        numbers.append(row.line)
    notes.extend([grouped] if grouped else [])
    matrix = np.frombuffer(values).reshape(len(labels), len(features))
    feature_names = [names[j] for j in features]
    return Labeled(matrix, feature_names, labels, numbers, names[label_column], decimal)


def _choose_columns(
    layout: Layout, label: Column | None, ignore: Sequence[Column], notes: list[str]
) -> tuple[int, list[int]]:
    """The column of the labels and those of the features."""
    names, ignored = layout.names, {_find(layout.names, column) for column in ignore}
    label_column = None if label is None else _find(names, label)
    columns = [j for j in layout.columns_in_use if j not in ignored and j != label_column]
    if columns[:1] == [0] and any(names) and _ROW_NAMES.fullmatch(names[0]):
        notes.append("The first column has no name, so it was left out as the names of the rows.")
        del columns[0]
    if label_column is None and columns:
        named = [j for j in columns if names[j].lower() in LABEL_NAMES]
        named = named or [j for j in columns[:1] if names[j].lower() == "y"]
        if len(named) > 1:
            both = " and ".join(quoted(names[j]) for j in named)
            raise FileError(f"{both} may each hold the labels. Choose with `label`.")
        columns.remove(label_column := (named or columns)[-1])
    if label_column is None or not columns:
        raise FileError(
            "A label and a feature take two columns, and there are fewer. "
            "If the cells were not told apart, give `separator`."
        )
    return label_column, columns


def _find(names: list[str], column: Column) -> int:
    """The position of a column, from its name or else its number."""
    if isinstance(column, str):
        found = [j for j, name in enumerate(names) if name == column]
        found = found or [j for j, name in enumerate(names) if name.lower() == column.lower()]
        if len(found) > 1:
            raise FileError(f"{len(found)} columns are named {quoted(column)}. Give a number.")
        if found:
            return found[0]
    if re.fullmatch(r"-?\d+", str(column)) and 0 < abs(number := int(column)) <= len(names):
        return number - 1 if number > 0 else len(names) + number
    listed = ", ".join(map(quoted, names[:12])) + ", ..." * (len(names) > 12)
    raise FileError(
        f"There is no column {quoted(str(column))}. They are numbered 1 to {len(names)}"
        + (f", and named {listed}." if any(names) else ", and have no names.")
    )


def _full_rows(table: Iterator[Row], layout: Layout) -> Iterator[Row]:
    """Rows with a cell for each column. No value may lie outside the columns in use."""
    width = len(layout.names)
    unused = sorted(set(range(width)) - set(layout.columns_in_use))
    totals, row = set(), None
    for row in table:
        cells = row.cells + [""] * (width - len(row.cells))
        if len(cells) > width or any(cells[j] for j in unused):
            count, expected = sum(map(bool, cells)), len(layout.columns_in_use)
            raise FileError(f"This row has {count} values, and others have {expected}.", row.line)
        if _TOTAL.fullmatch(cells[layout.columns_in_use[0]]):
            totals.add(row.line)
        yield Row(row.line, cells)
    if row and totals == {row.line}:
        raise FileError("The last row sums up the others, and is no sample. Remove it.", row.line)


def _plain_values(cells: list[str], decimal: str) -> list[float] | None:
    """The values of a row that needs no care, which is nearly every row."""
    text = "\n".join(cells)
    if "_" in text or _numbers.has_thousands_mark(text, decimal):
        return None
    try:
        values = list(map(float, cells if decimal == "." else [c.replace(",", ".") for c in cells]))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def _value(cell: str, decimal: str, column: Column, line: int, is_first: bool) -> float:
    if (value := _numbers.parse(cell, decimal)) is not None:
        return value
    cause = f"In column {column!r}, {_numbers.fault(cell, decimal)}."
    if is_first and not _numbers.is_missing(cell):
        cause += (
            " Leave out a column of text with `ignore`, or choose it with `label`."
            " If this line is the header, say so with `header`."
        )
    raise FileError(cause, line)


def _note_on_thousands(row: Row, decimal: str) -> str | None:
    if _numbers.has_thousands_mark("".join(row.cells), decimal):
        for cell in row.cells:
            value = _numbers.parse(cell, decimal)
            if value is not None and _numbers.has_thousands_mark(cell, decimal):
                return f"Thousands are marked: {quoted(cell)} in line {row.line} is {value:.15g}."
    return None
