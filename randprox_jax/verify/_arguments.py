"""Checks on the arguments of this package's functions."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core import dtypes
from .._core.checks import as_optional_key, shown
from .._core.devices import on_host
from .._core.networks import weights_only
from .._core.shapes import same_shapes
from .._core.types import Vector
from ..driver import term_answers
from ..problem import Problem
from ..solvers import Solver, Stepper


def require_key(key: Any) -> PRNGKeyArray:
    """One key, in the typed form."""
    if (checked := as_optional_key(key)) is None:
        raise TypeError("key must be a `jax.random.key(seed)`, got None")
    return checked


def require_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an `rp.Problem`, got {type(problem).__name__}")
    return problem


def as_start(x0: Any, u0: Any) -> tuple[Vector | None, Vector | None]:
    return dtypes.as_inexact((weights_only(x0), u0))


def as_stepper(problem: Problem, solver: Any) -> Stepper:
    """A solver bound to the problem, or a stepper that already is."""
    if not isinstance(solver, Solver | Stepper):
        raise TypeError(f"solver must be a method or a stepper, got {shown(solver)}")
    return solver.bind(problem) if isinstance(solver, Solver) else _require_same(problem, solver)


def _require_same(problem: Problem, stepper: Stepper) -> Stepper:
    """The stepper, if it is bound to this problem. Any other would seem to break its theorem."""
    # Binding may store a term in another form, so terms are compared by what they do.
    both = problem, stepper.problem
    epsilon = max(dtypes.epsilon(own.like) for own in both)
    for scale in () if problem is stepper.problem else (0.01, 1, 100):
        given, bound = (term_answers(own, np.asarray(scale, own.dtype)) for own in both)
        for term in given:
            if not _agree(given[term], bound[term], epsilon**0.5):
                raise ValueError(f"The stepper is bound to another problem: its {term} differs.")
    return stepper


def _agree(one: Vector, other: Vector, rtol: float) -> bool:
    if not same_shapes(one, other):
        return False
    a, b = (np.hstack([on_host(v).ravel() for v in jax.tree.leaves(x)]) for x in (one, other))
    size = np.max(abs(a), where=np.isfinite(a), initial=0)
    return np.allclose(a, b, rtol=0, atol=rtol * size, equal_nan=True)
