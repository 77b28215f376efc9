"""Files that are written whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


def require_writable(source: str | None, *paths: Path | None) -> None:
    """Raise now for what would fail after the work, or would overwrite the input or each other."""
    taken = {} if source is None else {Path(source): "the input file"}
    if source == "-":
        taken = {Path("/dev/stdin"): "the input file"}
    for path in filter(None, paths):
        if str(path) == "-":
            raise ValueError("For standard output use `json`, not a file named -.")
        if path.is_dir():
            raise ValueError(f"{path}: This is a folder. Name a file in it.")
        if _is_stream(path):
            continue
        for other, role in taken.items():
            if _is_same(path, other):
                raise ValueError(f"{path}: This is {role}, and would be overwritten.")
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{path}: This file is read-only.")
        with _draft(path) as draft:
            draft.touch(exist_ok=False)
        taken[path] = "the other output file"


def write_whole(path: Path, content: bytes) -> None:
    """Replace the file in one step, once the content is on the disk."""
    if _is_stream(path):
        path.write_bytes(content)
        return
    with _draft(path) as draft:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(os.path.realpath(path))


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """A name beside the file, under which nothing is left behind."""
    draft = Path(os.path.realpath(path)).with_name(f".randprox-{secrets.token_hex(6)}.tmp")
    try:
        yield draft
    except OSError as error:
        raise OSError(error.errno, f"Cannot write it: {error.strerror}", str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _is_stream(path: Path) -> bool:
    """Whether it is a device or a pipe, which must not be replaced."""
    return path.exists() and not path.is_file()


def _is_same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
