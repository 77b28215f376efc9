"""Duality gaps: bounds on the error of the objective that cost one pass, where there is one."""

import jax
import jax.numpy as jnp

from .._core import dtypes, tree
from .._core.sizes import added, energy
from .._core.types import Scalar, Vector
from ..problem import Structure, curvatures
from ._check import Trial


def duality_gap(structure: Structure, trial: Trial) -> Scalar | None:
    """A bound on F(x) - min F, which may be far from tight; None if the form gives none."""
    if structure.has_ridge:
        return None if trial.u is None else _by_ridge(structure, trial)
    return _by_norm(structure, trial.x)


def _by_ridge(structure: Structure, trial: Trial) -> Scalar:
    """A bound, from the strong convexity of the ridges in f and g."""
    problem, residual = structure.problem, trial.primal.value
    ridges = [t.function for t in structure.terms if t.is_ridge and t.place in ("f", "g")]
    moduli = added(jnp.zeros((), problem.dtype), *(curvatures(f, problem.like) for f in ridges))
    gap = energy(tree.reciprocal(moduli), trial.dual.value) / 2
    if not problem.has("h"):
        return gap
    image = problem.K(trial.x)
    rise = problem.h.finite_part(image) - problem.h.finite_part(tree.subtract(image, residual))
    return gap + abs(rise - tree.inner(trial.u, residual))


def _by_norm(structure: Structure, x: Vector) -> Scalar | None:
    """(1 - s) (f(x) - inf f) + g(x) + s <grad f(x), x>, for smooth terms f beside one norm g.

    The share s puts -s grad f(x) in the dual ball of g. An unpenalized entry makes it 0.
    """
    smooth = [term for term in structure.terms if term.function.is_smooth]
    kinked = [term for term in structure.terms if not term.function.is_smooth]
    if not (structure.is_real and smooth and len(kinked) == 1 and kinked[0].acts_on_x):
        return None
    g = kinked[0].function
    if g.has_constraint or not (ball := g.conjugate()).is_indicator:
        return None
    try:
        depth = tree.total([t.function.conjugate()(tree.zeros(t.image)) for t in smooth])
    except NotImplementedError:
        return None
    pull = tree.zeros(x)
    for term in smooth:
        image = term.operator(x)
        pull = tree.subtract(pull, term.operator.adjoint(term.function.grad(image)))
        depth += term.function(image)
    shares = jax.tree.map(lambda a, b: jnp.where(a == b, 1, a / b), ball.prox(pull), pull)
    share = jnp.clip(tree.smallest(shares), 0, 1)
    # That share suits a norm of the sizes of the entries. For any other, it has to be tried.
    dual = tree.scale(share, pull)
    is_inside = tree.every(
        lambda excess: excess <= 0,
        jax.tree.map(
            lambda a, b: abs(a - b) - 8 * dtypes.epsilon(x) * abs(b), ball.prox(dual), dual
        ),
    )
    gap = (1 - share) * abs(depth) + abs(g(x) - tree.inner(dual, x))
    return jnp.where(is_inside, gap, jnp.inf)
