"""Checksums of all files in a folder, in the form that `sha256sum --check` reads.

Orbax has none for the entries of arrays, and would return a flipped bit as data.
"""

import hashlib
import os
from pathlib import Path

_SUMS = "SHA256SUMS"


def seal(folder: Path) -> None:
    """Write the checksums, and wait until everything is on the disk."""
    lines = (f"{_digest(folder / name)}  {name}\n" for name in _files(folder))
    (folder / _SUMS).write_bytes("".join(lines).encode())
    for path in (*folder.rglob("*"), folder):
        flush(path)


def find_damage(folder: Path) -> str | None:
    """What has changed since the folder was sealed, in words."""
    if not (folder / _SUMS).is_file():
        return f"{_SUMS} is missing"
    lines = (folder / _SUMS).read_bytes().decode(errors="replace").splitlines()
    sums = {name: digest for digest, _, name in (line.partition("  ") for line in lines)}
    files = _files(folder)
    for name in files:
        if name not in sums:
            return f"{name} is not listed in {_SUMS}"
        if _digest(folder / name) != sums[name]:
            return f"{name} does not match its checksum"
    missing = sorted(sums.keys() - set(files))
    return f"{missing[0]} is missing" if missing else None


def flush(path: Path) -> None:
    """Make a file, or the names in a folder, outlast a loss of power."""
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _files(folder: Path) -> list[str]:
    # File managers and network file systems leave hidden files about.
    paths = (path for path in folder.rglob("[!.]*") if path.is_file() and path.name != _SUMS)
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
