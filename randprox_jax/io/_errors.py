"""What is wrong with a file, in one line."""

import contextlib
import os
from collections.abc import Iterator

FilePath = str | os.PathLike[str]
_LONGEST_QUOTE = 40


class FileError(ValueError):
    """A file is broken or ambiguous. The message names it, the place and the cause.

    Attributes:
        path: the file.
        line: the line at fault, counted from 1, or None if the fault has no one place.
        cause: what is wrong.
    """

    def __init__(self, cause: str, line: int | None = None):
        super().__init__(cause, line)
        self.cause, self.line, self.path = cause, line, ""

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}"


@contextlib.contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Name the file in any `FileError`, so that the readers need not know it."""
    try:
        yield
    except FileError as error:
        error.path = os.fspath(path)
        raise


def quoted(text: str) -> str:
    """A piece of a file, short and printable."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")
