"""What a save holds, and how a solve goes on from one.

"x", "u" and "stats" have the same names and meaning in every version. "schedule", "course" and
"recorder" are the loop's own, and give the bits of an uninterrupted solve where they still fit.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax

from ..._core.warning import warn
from ...checkpoint import Save, kinds
from ._identity import is_same_version
from ._on_host import AnySegments
from ._segments import Position

_COUNTS = ("steps", "prox_evaluations", "gradient_evaluations")


def contents(position: Position, latest: Position) -> dict[str, Any]:
    """The arrays to save: the loop at a running position, and the latest point and counts."""
    point = {"x": latest.course.x, "u": latest.course.u, "stats": _counts(latest)}
    return point | _loop(position) | {"recorder": position.course.recorder}


def restored(save: Save, segments: AnySegments, fresh: Position) -> Position:
    """The saved position, laid out on the devices as a fresh one is.

    What the save lacks of the loop's own records, such as the best point, starts afresh.
    """
    has_state = _fits(save, "course.state", fresh.course.state)
    recorder = fresh.course.recorder
    has_history = recorder is None or _fits(save, "recorder", recorder)
    like: dict[str, Any] = _loop(fresh) | {"recorder": recorder if has_history else None}
    if not has_state:
        like["course"] = like["course"]._replace(state=None)
    stored = _filled(save, like)
    course = stored["course"]._replace(recorder=stored["recorder"] if has_history else recorder)
    position = Position(stored["schedule"], course)
    if not has_state:
        position = _from_point(save, segments, position)
    elif not is_same_version(save):
        position = segments.with_invariants(position)
    return position if has_history else segments.with_new_history(position)


def _filled(save: Save, like: dict[str, Any]) -> dict[str, Any]:
    """`like`, with the stored array in place of each that the save has."""
    stored = save.notes["arrays"]
    flags = [stored.get(name) == kind for name, kind in kinds(like).items()]
    held, rest = eqx.partition(like, jax.tree.unflatten(jax.tree.structure(like), flags))
    return eqx.combine(save.read(held), rest)


def _from_point(save: Save, segments: AnySegments, position: Position) -> Position:
    x, u, counts = position.course.x, position.course.u, _counts(position)
    stored = save.read({"x": x, "u": u if _fits(save, "u", u) else None, "stats": counts})
    warn(
        f"The checkpoint {save.path}, from version {save.notes['version']}, holds the solver's "
        f"state in another form. The solve goes on from its x and u at step "
        f"{save.notes['steps']:,}, but not exactly as it would have."
    )
    counts = {name: stored["stats"][name].astype(own.dtype) for name, own in counts.items()}
    fresh = segments.start((stored["x"], stored["u"]), None).course
    stats = dataclasses.replace(position.course.stats, **counts)
    course = position.course._replace(
        state=fresh.state, x=stored["x"], best=fresh.best, stats=stats
    )
    return Position(position.schedule._replace(done=counts["steps"]), course)


def _counts(position: Position) -> dict[str, Any]:
    return {name: getattr(position.course.stats, name) for name in _COUNTS}


def _loop(position: Position) -> dict[str, Any]:
    return {"schedule": position.schedule, "course": position.course._replace(recorder=None)}


def _fits(save: Save, path: str, like: Any) -> bool:
    """Whether the arrays under this path are those of `like`, by their names, shapes and dtypes."""
    root, *inner = path.split(".")
    own = kinds({root: {inner[0]: like} if inner else like})
    stored = save.kinds(root).items()
    return own == {name: kind for name, kind in stored if f"{name}.".startswith(f"{path}.")}
