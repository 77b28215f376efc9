"""The bytes of a file, out of whatever compresses or archives them."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from ._errors import FileError, FilePath
from ._memory import memory_size, require_memory

# Reading holds the bytes, the text, its lines and the numbers at once.
_COPIES = 6
_CHUNK = 1 << 24
_MOST_LAYERS = 4
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)


def read_bytes(path: FilePath) -> bytes:
    """The content, unwrapped by what it starts with and not by its name. "-" is standard input."""
    if path == "-":
        data = _drain(sys.stdin.buffer)
    else:
        with open(path, "rb") as file:
            require_memory(_COPIES * os.fstat(file.fileno()).st_size, "Reading it")
            data = _drain(file)
    for _ in range(_MOST_LAYERS):
        name = next((name for name, (mark, _) in _WRAPPERS.items() if re.match(mark, data)), None)
        if name is None:
            break
        try:
            with _WRAPPERS[name][1](io.BytesIO(data)) as content:
                data = _drain(content)
        except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
            cause = str(error).partition("\n")[0]
            raise FileError(f"This {name} file is damaged, cut short or locked: {cause}") from None
    return data


def _drain(file: IO[bytes]) -> bytes:
    """All of a stream, whose length may be unknown until it ends."""
    content, limit = io.BytesIO(), memory_size()
    while chunk := file.read(_CHUNK):
        content.write(chunk)
        if _COPIES * content.tell() > limit:
            raise FileError(f"Reading it would need more than the {limit / 1e9:,.1f} GB of memory.")
    return content.getvalue()


def _zip_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise FileError("This is a workbook or a document. Save its table as CSV.")
    member = archive.getinfo(_only([name for name in archive.namelist() if name[-1:] != "/"]))
    require_memory(_COPIES * member.file_size, "Reading it")
    return archive.open(member.filename)


def _tar_member(file: IO[bytes]) -> IO[bytes] | None:
    archive = tarfile.TarFile(fileobj=file)
    return archive.extractfile(_only([member.name for member in archive if member.isfile()]))


def _only(names: list[str]) -> str:
    # macOS adds hidden files to every archive.
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise FileError(f"The archive holds {len(names)} files. Unpack it, and name one of them.")
    return names[0]


_WRAPPERS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\0|\x5d\0\0[\0-\xff]{2}\xff{8}", lzma.open),
    "zip": (rb"PK(\x03\x04|\x05\x06)", _zip_member),
    "tar": (rb"(?s).{257}ustar(\0|  \0)", _tar_member),
}
