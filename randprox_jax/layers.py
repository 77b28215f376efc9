"""Solves as layers of an Equinox model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from ._core import tree
from ._core.callables import as_pytree_callable
from ._core.types import Vector
from .driver import Adjoint, ImplicitAdjoint, Result, Solution, solve
from .problem import Problem
from .solvers import Solver

__all__ = ["ConvexLayer"]

_UNFINISHED = Result.max_steps, Result.stalled, Result.stopped


class ConvexLayer(eqx.Module):
    """inputs -> the minimizer of make(parameters, *inputs).

    Like any Equinox layer it takes one example; `jax.vmap` makes a batch.

    Args:
        make: builds the `Problem`.
        parameters: what is learned: any pytree, other modules included. Python floats become
            arrays, so that they have a gradient.
        solver, adjoint, rtol, atol, max_steps, throw: as in `solve`. The solver's numbers are
            leaves too, and `UnrolledAdjoint` gives them a gradient.

    Examples:
        >>> def make(weight, b):
        ...     return rp.models.lasso(np.eye(2), b, weight)
        >>> layer = rp.layers.ConvexLayer(make, 1.0)
        >>> print(np.round(layer(np.array([3.0, 0.5])), 2))
        [2. 0.]
    """

    make: Callable[..., Problem]
    parameters: PyTree
    solver: Solver | None
    adjoint: Adjoint
    rtol: float | None = eqx.field(static=True)
    atol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        make: Callable[..., Problem],
        parameters: PyTree = None,
        solver: Solver | None = None,
        *,
        adjoint: Adjoint = ImplicitAdjoint(),  # noqa: B008
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        self.make = as_pytree_callable(make)
        self.parameters = jax.tree.map(_as_learnable, parameters, is_leaf=_is_module)
        self.solver, self.adjoint = solver, adjoint
        self.rtol, self.atol, self.max_steps, self.throw = rtol, atol, max_steps, throw

    def __call__(
        self, *inputs: Any, key: PRNGKeyArray | None = None, start: Solution | None = None
    ) -> Vector:
        """The x of `solve`."""
        return self.solve(*inputs, key=key, start=start).x

    def solve(
        self, *inputs: Any, key: PRNGKeyArray | None = None, start: Solution | None = None
    ) -> Solution:
        """The whole solution.

        Args:
            inputs: what `make` takes after the parameters.
            key: the randomness of a random solver.
            start: an earlier solution, whose x and u the solve starts from. One that diverged or
                had bad input is passed over, so a failure does not outlive its cause.
        """
        problem = self.make(self.parameters, *inputs)
        if not isinstance(problem, Problem):
            raise TypeError(f"make must return an `rp.Problem`, got {type(problem).__name__}")
        x0, u0 = (None, None) if start is None else _warm_start(start)
        return solve(
            problem,
            self.solver,
            key=key,
            x0=x0,
            u0=u0,
            rtol=self.rtol,
            atol=self.atol,
            max_steps=self.max_steps,
            throw=self.throw,
            adjoint=self.adjoint,
        )


def _warm_start(start: Solution) -> tuple[Vector, Vector | None]:
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a `Solution` from `layer.solve`, got {start!r:.60}")
    if start.result.ndim:
        raise ValueError(
            f"start is a batch of shape {start.result.shape}, but a layer takes one example. "
            "Map over it with `jax.vmap`, together with the inputs."
        )
    point = start.x, start.u
    is_unfinished = jax.numpy.isin(start.result, jax.numpy.array(_UNFINISHED))
    return tree.where(start.success | is_unfinished, point, tree.zeros(point))


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _as_learnable(leaf: Any) -> Any:
    # A float inside a module is a setting, such as a dropout rate, and stays one.
    return jax.numpy.asarray(leaf) if isinstance(leaf, float) else leaf
