"""A folder of numbered saves. Each is whole or absent, and is checked before it is read.

    save-000007/checkpoint.json    the format, the caller's notes, and the kind of each array
    save-000007/arrays/            what Orbax wrote
    save-000007/SHA256SUMS
    save-000008.partial/           being written or removed; never read

Every later format keeps the first of these and its entry "format", so that it can be recognized.
"""

import contextlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxtyping import Array, PyTree

from . import _arrays
from ._failures import as_one_error
from ._seal import find_damage, flush, seal
from ._settings import Checkpoint, CheckpointError
from ._team import Team

FORMAT = 1
_NOTES, _ARRAYS = "checkpoint.json", "arrays"
_SAVE, _PARTIAL = re.compile(r"save-(\d+)"), re.compile(r"save-\d+\.partial")


class Save(NamedTuple):
    """A save that was found intact."""

    path: Path
    notes: dict[str, Any]
    team: Team

    def kinds(self, root: str) -> dict[str, str]:
        """The dtype and shape of each array whose path starts at this root."""
        stored = self.notes["arrays"]
        return {name: kind for name, kind in stored.items() if name.split(".")[0] == root}

    def read(self, like: PyTree) -> PyTree:
        """The arrays with the paths of `like`, each placed as its leaf there is."""
        return _arrays.read(self.path / _ARRAYS, like, self.team)


class Folder:
    """The saves of one computation. Within `with`, no other computation can use them."""

    def __init__(self, checkpoint: Checkpoint, team: Team):
        self.path, self.keep = checkpoint.path.expanduser().absolute(), checkpoint.keep
        self.team, self._lock = team, contextlib.ExitStack()

    def __enter__(self) -> "Folder":
        _arrays.require_writer(self.team)
        if os.name == "posix" and "\\" in str(self.path):
            # TensorStore would read it as a slash, and write somewhere else.
            raise CheckpointError(f"The path of a checkpoint cannot hold a backslash: {self.path}")
        with contextlib.ExitStack() as on_failure:
            on_failure.push(self._lock)
            self._require_shared(self.team.lead(self._claim))
            on_failure.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def newest(self) -> Save | None:
        """The newest save, if there is any; raises if it cannot be trusted."""
        found = self.team.lead(self._inspect)
        return None if found is None else Save(self.path / found[0], found[1], self.team)

    def save(self, arrays: PyTree[Array], notes: dict[str, Any]) -> None:
        """Add a save, and only then remove the oldest."""
        partial = self.path / self.team.lead(self._begin)
        try:
            with self._explained("write to"), as_one_error():
                _arrays.write(partial / _ARRAYS, arrays, self.team)
            notes = {"format": FORMAT, **notes, "arrays": _arrays.kinds(arrays)}
            self.team.lead(lambda: self._commit(partial, notes))
        except CheckpointError:
            if self.team.is_alone:
                # On a full disk, it holds the space that is missing.
                shutil.rmtree(partial, ignore_errors=True)
            raise

    def _claim(self) -> str:
        """Take the folder, and leave a mark which shows that it can be written."""
        with self._explained("write to"):
            self.path.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            self._require_nothing_foreign()
            self._remove_partials()
            mark = f"{self._begin()}/{uuid.uuid4().hex}"
            (self.path / mark).write_text("Every process must see this file.")
        return mark

    def _require_shared(self, mark: str) -> None:
        sees = self.team.gather(os.path.exists(self.path / mark))
        self.team.lead(self._remove_partials)
        if not all(sees):
            raise CheckpointError(
                f"All processes must share the checkpoint folder, but process {sees.index(False)} "
                f"does not see what process 0 writes to it. Here it is {self.path}."
            )

    def _take_lock(self) -> None:
        if os.name != "posix":
            return
        import fcntl

        descriptor = os.open(self.path, os.O_RDONLY)
        self._lock.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CheckpointError(f"Another run is using the checkpoint {self.path}.") from None
        except OSError:
            pass  # Some cluster file systems have no locks, and are still the place to save.

    def _require_nothing_foreign(self) -> None:
        for entry in sorted(self.path.iterdir()):
            is_own = entry.is_dir() and any(
                kind.fullmatch(entry.name) for kind in (_SAVE, _PARTIAL)
            )
            if not (is_own or entry.name.startswith(".") or entry.name == "lost+found"):
                advice = (
                    f"It looks like one save: pass the folder around it, {self.path.parent}."
                    if (self.path / _NOTES).exists()
                    else "Give the checkpoint a new or empty folder."
                )
                raise CheckpointError(
                    f"{self.path} is not a checkpoint folder: it holds {entry.name}. {advice}"
                )

    def _saves(self) -> list[Path]:
        """From the oldest to the newest."""
        return sorted(
            (own for own in self.path.iterdir() if _SAVE.fullmatch(own.name)), key=_number
        )

    def _inspect(self) -> tuple[str, dict[str, Any]] | None:
        with self._explained("read"):
            if not (saves := self._saves()):
                return None
            notes = _read_notes(newest := saves.pop())
            if notes is not None and notes["format"] > FORMAT:
                raise CheckpointError(
                    f"The checkpoint {newest} has the newer format {notes['format']}, and this "
                    f"version reads formats up to {FORMAT}. Upgrade randprox-jax."
                )
            damage = find_damage(newest)
            if notes is not None and damage is None:
                return newest.name, notes
            intact = next((own for own in reversed(saves) if find_damage(own) is None), None)
        advice = (
            "No earlier save is intact, so remove the folder to start again."
            if intact is None
            else f"Remove the saves after {intact.name}, which is intact, to go on from there."
        )
        damage = damage or f"{_NOTES} cannot be read"
        raise CheckpointError(f"The checkpoint {newest} is damaged: {damage}. {advice}")

    def _begin(self) -> str:
        with self._explained("write to"):
            name = f"save-{max(map(_number, self._saves()), default=0) + 1:06d}.partial"
            (self.path / name).mkdir()
        return name

    def _commit(self, partial: Path, notes: dict[str, Any]) -> None:
        with self._explained("write to"):
            (partial / _NOTES).write_text(json.dumps(notes, indent=1) + "\n")
            _arrays.forget_location(partial / _ARRAYS)
            seal(partial)
            partial.rename(partial.with_suffix(""))
            flush(self.path)
            for old in self._saves()[: -self.keep]:
                # Renamed first, since half of a save would look like a damaged one.
                old.rename(old.with_suffix(".partial"))
        self._remove_partials()

    def _remove_partials(self) -> None:
        with self._explained("write to"):
            for entry in self.path.iterdir():
                if _PARTIAL.fullmatch(entry.name):
                    shutil.rmtree(entry)

    @contextlib.contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CheckpointError(f"Cannot {verb} the checkpoint {self.path}: {error}") from None


def _number(save: Path) -> int:
    return int(save.name.removeprefix("save-"))


def _read_notes(save: Path) -> dict[str, Any] | None:
    try:
        notes = json.loads((save / _NOTES).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return notes if isinstance(notes, dict) and isinstance(notes.get("format"), int) else None
