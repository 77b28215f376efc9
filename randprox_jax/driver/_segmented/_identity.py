"""What a checkpoint belongs to: a problem, a solver and a key.

Every version must recognize them, so the description rests on what is public: how the problem's
terms answer at fixed points, and the arguments of the solver. Within one version the arrays inside
both are compared too, which finds a change in a single entry.
"""

import dataclasses
import importlib.metadata
import inspect
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._core import tree
from ..._core.types import Like, Vector
from ..._core.xla.staging import compiled
from ...checkpoint import CheckpointError, Save, Team, agree, irregular, kinds, named, sketches
from ...gradients import Estimator
from ...problem import Problem
from ...randomizers import Randomizer
from ...solvers import Solver

# The sizes of the points at which each term is asked. Far out, a gradient may be mostly rounding.
_SCALES = {"small": (0.01, "fghK"), "unit": (1.0, "fghK"), "large": (100.0, "gh")}


def version() -> str:
    try:
        return importlib.metadata.version("randprox-jax")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def is_same_version(save: Save) -> bool:
    return save.notes["version"] == version()


def identity(
    problem: Problem, solver: Solver, key: PRNGKeyArray | None, team: Team
) -> dict[str, Any]:
    """The description, as JSON carries it."""
    answers: dict[str, list[float]] = {}
    for size, (scale, terms) in _SCALES.items():
        own = term_answers(problem, np.asarray(scale, problem.dtype))
        answers |= sketches(named({term: {size: own[term]} for term in terms}), team)
    arrays = named(eqx.filter({"problem": problem, "solver": solver}, eqx.is_array_like))
    numbers = {f"{name}{list(np.shape(own))}": own for name, own in arrays.items() if _is_data(own)}
    description = {
        "spaces": kinds({"x": problem.like, "Kx": problem.dual_like}),
        "solver": dict(_arguments("solver", solver)),
        "key": None if key is None else np.asarray(jax.random.key_data(key)).tolist(),
        "answers": answers,
        "numbers": sketches(numbers, team),
    }
    return team.gather(description)[0]


def require_owner(save: Save, own: dict[str, Any], dtype: np.dtype) -> None:
    """Raise unless the save belongs to what `own` describes."""
    epsilon = float(jnp.finfo(dtype).eps)
    reasons: dict[str, str] = {}
    for kind, reason in _differences(save.notes["owner"], own, epsilon, is_same_version(save)):
        reasons.setdefault(kind, f"another {kind} ({reason})")
    if reasons:
        raise CheckpointError(
            f"The checkpoint {save.path} belongs to {' and '.join(reasons.values())}. "
            "Give this solve a folder of its own."
        )


def _differences(
    saved: dict[str, Any], own: dict[str, Any], epsilon: float, has_same_version: bool
) -> Iterator[tuple[str, str]]:
    def pairs(part: str) -> Iterator[tuple[str, Any, Any]]:
        """What only one side has was added or dropped by a later version."""
        shared = (name for name in own[part] if name in saved[part])
        return ((name, saved[part][name], own[part][name]) for name in shared)

    if saved["spaces"] != own["spaces"]:
        yield "problem", f"there {_listed(saved['spaces'])}, and here {_listed(own['spaces'])}"
    for name, there, here in pairs("solver"):
        are_floats = isinstance(there, float) and isinstance(here, float)
        if not (
            math.isclose(there, here, rel_tol=_rounding(epsilon)) if are_floats else there == here
        ):
            yield "solver", f"{name} is {there} there, and {here} here"
    if saved["key"] != own["key"]:
        yield "key", f"its data are {saved['key']} there, and {own['key']} here"
    for name, there, here in pairs("answers"):
        if not agree(there, here, math.sqrt(epsilon)):
            yield "problem", f"{name[0]} differs"
    has_same_layout = has_same_version and saved["numbers"].keys() == own["numbers"].keys()
    for name, there, here in pairs("numbers") if has_same_layout else ():
        if not agree(there, here, _rounding(epsilon)):
            yield name.partition(".")[0], f"the numbers in {name.partition('[')[0]} differ"


def _rounding(epsilon: float) -> float:
    """How far data may differ when another machine prepares them."""
    return max(64 * epsilon, 1e-11)


def _listed(spaces: dict[str, str]) -> str:
    return ", ".join(f"{name} is {kind}" for name, kind in spaces.items())


def _is_data(leaf: Any) -> bool:
    return not (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _arguments(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The public class of a solver or of a part of one, and its plain arguments."""
    if isinstance(value, Solver | Randomizer | Estimator):
        yield name, type(value).__name__
        public = inspect.signature(type(value).__init__).parameters
        for field in dataclasses.fields(value):
            if field.name in public:
                yield from _arguments(f"{name}.{field.name}", getattr(value, field.name))
    elif value is None or isinstance(value, str):
        yield name, value
    elif eqx.is_array_like(value) and np.ndim(value) == 0:
        yield name, np.asarray(value).item()
    else:
        yield name, "given"
        if name.endswith((".schedule", ".relaxation")) and callable(value):
            # A function has no arguments to compare, so it is known by its values.
            for step in (0, 1, 10, 100, 1000, 10_000, 100_000, 1_000_000):
                yield f"{name}({step})", float(value(jnp.int32(step)))


@compiled
def term_answers(problem: Problem, scale: np.ndarray) -> dict[str, Vector]:
    """What each term does to a fixed, irregular point of this size."""
    x, u = _point(problem.like, scale), _point(problem.dual_like, scale)
    # With its argument added, a prox that is zero but for rounding is not judged by that rounding.
    return {
        "f": problem.f.grad(x),
        "g": tree.add(x, problem.g.prox(x, 1.0)),
        "h": tree.add(u, problem.h.prox(u, 1.0)),
        "K": problem.K(x),
    }


def _point(like: Like, scale: np.ndarray) -> Vector:
    def entries(leaf: Any, salt: int) -> Array:
        indices = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape)
        return (irregular(indices, salt).astype(scale.dtype) * scale).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(like)
    # The salts differ from those of the sketch, whose weights would otherwise repeat the point.
    return jax.tree.unflatten(structure, [entries(own, 100 + at) for at, own in enumerate(leaves)])
