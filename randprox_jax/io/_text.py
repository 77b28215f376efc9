"""From bytes to numbered lines."""

import codecs
import re
import unicodedata
from typing import NamedTuple

from ._errors import FileError

# The mark of UTF-32 begins with that of UTF-16. Without a mark, their zeros give them away.
_ENCODINGS = (
    (rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-32"),
    (rb"\xff\xfe|\xfe\xff", "utf-16"),
    (rb"([^\0]\0){4}", "utf-16-le"),
    (rb"(\0[^\0]){4}", "utf-16-be"),
)
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Line(NamedTuple):
    """A line and its number in the file, from 1."""

    number: int
    text: str


def decode_lines(data: bytes, encoding: str | None, notes: list[str]) -> list[Line]:
    """The lines that hold anything."""
    text = _decode(data, encoding, notes).rstrip("\0\x1a")
    if "\0" in text:
        raise FileError(
            "This is not text, nor text in gzip, bzip2, xz, zip or tar: it holds a zero byte.",
            text.count("\n", 0, text.index("\0")) + 1,
        )
    if not text.isascii():
        # Files that were joined have byte-order marks inside.
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u2212", "-")
    if "\r" in text:
        text = re.sub(r"\r\r\n|\r\n?", "\n", text)
    lines = [
        Line(number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line and not line.isspace() and not line.startswith("```")
    ]
    if not lines:
        raise FileError("The file is empty.")
    return lines


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _ENCODINGS if re.match(mark, data)), None)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding` must be a name such as cp1252, got {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        if encoding:
            name = codecs.lookup(encoding).name
            raise FileError(f"This is not valid {name}: {error.reason}.", line) from None
    # Digits and separators are the same in every code page.
    notes.append(
        f"Line {line} is not UTF-8, and was read as Windows-1252. If names look wrong, "
        "give `encoding`."
    )
    return data.decode("utf-8", "surrogateescape").translate(_WINDOWS)
