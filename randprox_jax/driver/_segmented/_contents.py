"""What a save holds, and how a solve goes on from one.

"x", "u" and "stats" have the same names and meaning in every version. "schedule", "course" and
"recorder" are the loop's own, and give the bits of an uninterrupted solve where they still fit.
"""

import warnings
from typing import Any

from ...checkpoint import Save, kinds
from ._identity import is_same_version
from ._segments import Position, Segments

_COUNTS = ("steps", "prox_evaluations", "gradient_evaluations")


def contents(position: Position, latest: Position) -> dict[str, Any]:
    """The arrays to save: the loop at a running position, and the latest point and counts."""
    point = {"x": latest.course.x, "u": latest.course.u, "stats": _counts(latest)}
    return point | _loop(position) | {"recorder": position.course.recorder}


def restored(save: Save, segments: Segments, fresh: Position) -> Position:
    """The saved position, laid out on the devices as a fresh one is."""
    like = _loop(fresh)
    if not all(_fits(save, root, like[root]) for root in like):
        return _from_point(save, segments, fresh)
    recorder = fresh.course.recorder
    has_history = recorder is None or _fits(save, "recorder", recorder)
    stored = save.read(like | {"recorder": recorder if has_history else None})
    course = stored["course"]._replace(recorder=stored["recorder"] if has_history else recorder)
    position = Position(stored["schedule"], course)
    position = position if has_history else segments.with_new_history(position)
    return position if is_same_version(save) else segments.with_invariants(position)


def _from_point(save: Save, segments: Segments, fresh: Position) -> Position:
    x, u = fresh.course.x, fresh.course.u
    stored = save.read({"x": x, "u": u if _fits(save, "u", u) else None, "stats": _counts(fresh)})
    warnings.warn(
        f"The checkpoint {save.path}, from version {save.notes['version']}, holds the solver's "
        f"state in another form. The solve goes on from its x and u at step "
        f"{save.notes['steps']:,}, but not exactly as it would have, and its history starts there.",
        stacklevel=5,
    )
    counts = {name: stored["stats"][name].astype(own.dtype) for name, own in _counts(fresh).items()}
    return segments.restart(stored["x"], stored["u"], counts)


def _counts(position: Position) -> dict[str, Any]:
    return {name: getattr(position.course.stats, name) for name in _COUNTS}


def _loop(position: Position) -> dict[str, Any]:
    return {"schedule": position.schedule, "course": position.course._replace(recorder=None)}


def _fits(save: Save, root: str, like: Any) -> bool:
    return save.kinds(root) == kinds({root: like})
