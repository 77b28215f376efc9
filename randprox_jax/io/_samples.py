"""Labeled samples, from a table or a LIBSVM file."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ._bytes import read_bytes
from ._errors import FileError, FilePath, reading
from ._formats import SAMPLE_FORMATS, is_matlab, require_known, text_format, wrong_kind
from ._labels import Label, as_signs, as_targets
from ._libsvm import read_libsvm
from ._table import Column, read_table
from ._text import decode_lines


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """What `read_samples` returns.

    Attributes:
        matrix: a row for each sample, in float64: dense from a table, sparse from a LIBSVM file.
        labels: a number for each sample; -1 or 1 if they were read as binary.
        features: for each column of the matrix, its name in the file, or else its number there.
        label_column: likewise for the labels of a table; None for a LIBSVM file.
        classes: the file's labels for -1 and for 1, or None if they were not read as binary. The
            first is None if -1 stands for several.
        notes: what was skipped or assumed.
    """

    matrix: np.ndarray | scipy.sparse.csr_array
    labels: np.ndarray
    features: Sequence[str | int]
    label_column: str | int | None
    classes: tuple[Label | None, Label] | None
    notes: tuple[str, ...]


def read_samples(
    path: FilePath,
    *,
    binary: bool = False,
    positive: Label | None = None,
    label: Column | None = None,
    ignore: Column | Sequence[Column] = (),
    format: str | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Samples:
    """Read a table or a LIBSVM file, which may be compressed. What is None is found from it.

    Args:
        path: the file, or "-" for standard input.
        binary: whether the labels are two classes, to be turned into -1 and 1.
        positive: the class that becomes 1, against all others; it implies `binary`. By default the
            larger number, or the later word.
        label: a table's column of labels, by name or by number from 1 (-1 is the last). By default
            the one named label, target or class, else a first one named y, else the last.
        ignore: columns of a table to leave out.
        format: "csv" for a table with any separator, or "libsvm".
        header: whether a table has a row of names.
        separator: the character between cells; a space stands for any run of spaces and tabs.
        decimal: "." or ",".
        encoding: by default UTF-8, UTF-16 or UTF-32, as the content shows, else Windows-1252.

    Raises:
        FileError: if the file is broken, ambiguous or too large for the memory.
    """
    require_known(format, SAMPLE_FORMATS)
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', got {decimal!r}")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"`separator` must be one character, and no quote, got {separator!r}")
    ignore = [ignore] if isinstance(ignore, str | int) else list(ignore)
    choices = {
        "label": label,
        "ignore": ignore or None,
        "header": header,
        "separator": separator,
        "decimal": decimal,
    }
    notes: list[str] = []
    with reading(path):
        if is_matlab(data := read_bytes(path)):
            raise wrong_kind(is_program=True)
        lines = decode_lines(data, encoding, notes)
        del data
        format = format or text_format(lines, path)
        if format == "mps":
            raise wrong_kind(is_program=True)
        if format == "csv":
            found = read_table(lines, notes, label, ignore, header, separator, decimal)
        elif given := [name for name, choice in choices.items() if choice is not None]:
            raise FileError(f"`{given[0]}` is for tables, and this is a LIBSVM file.")
        else:
            found = read_libsvm(lines, notes)
        is_binary = binary or positive is not None
        labels, classes = as_signs(found, positive) if is_binary else (as_targets(found), None)
    return Samples(found.matrix, labels, found.features, found.label_column, classes, tuple(notes))
