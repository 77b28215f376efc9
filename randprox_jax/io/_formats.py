"""Which format a file has."""

import os
import re
from collections.abc import Sequence

from ._errors import FileError, FilePath
from ._text import Line

SAMPLE_FORMATS, PROGRAM_FORMATS = ("csv", "libsvm"), ("mps", "mat")
_INSPECTED_LINES = 200
_PAIRS = re.compile(r"\s*[^\s#]+(\s+qid:\S+)?(\s+-?\d+:[^\s:,;]+(,\d+)?)+\s*(#.*)?")
_LIBSVM_NAME = re.compile(r"\.(libsvm|svm|svmlight)(\.\w+)?$", re.IGNORECASE)


def require_known(format: str | None, known: Sequence[str]) -> None:
    """Raise unless the format is one of these, or left open."""
    if format is not None and format not in known:
        raise ValueError(f"`format` must be {' or '.join(map(repr, known))}, got {format!r}")


def is_matlab(data: bytes) -> bool:
    """Whether the bytes are a MAT-file."""
    return data.startswith(b"MATLAB ") and data[126:128] in (b"IM", b"MI")


def text_format(lines: list[Line], path: FilePath) -> str:
    """The format that the content shows. The name counts only for a file that shows none."""
    head = [line.text for line in lines[:_INSPECTED_LINES] if line.text.lstrip()[0] not in "#*%"]
    if any(text.strip().upper() == "ROWS" for text in head):
        return "mps"
    # Samples without a feature are bare labels, which say nothing.
    telling = [text for text in head if re.search(r"\S[\s,;|]+\S", text)]
    if 2 * sum(bool(_PAIRS.fullmatch(text)) for text in telling) >= max(len(telling), 1):
        return "libsvm"
    return "libsvm" if _LIBSVM_NAME.search(os.fspath(path)) else "csv"


def wrong_kind(is_program: bool) -> FileError:
    """The error for a file that the other reader takes."""
    if is_program:
        return FileError("This is a linear or quadratic program. Use `read_program` for it.")
    return FileError("This holds samples in LIBSVM format. Use `read_samples` for it.")
