"""A CVXPY problem as a function of its parameters."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.checks import Requirement, is_concrete
from .._core.dtypes import as_inexact, precision
from ..driver import Result, SolveError, solve
from ..solvers import Solver
from ._canonical import Canonical

_OWN_OPTIONS = frozenset(inspect.signature(solve).parameters) - {"problem"}
# SCS's name for its tolerance, and the tightest that it is taken for in each precision.
_EPS, _TIGHTEST = "eps", {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-10}


class Layer:
    """The solution of a DPP problem as a JAX function of its parameters, as in cvxpylayers.

    CVXPY runs once, here. Calls are pure JAX, in the precision of their arguments.

    Args:
        problem: it must follow CVXPY's rules for parameters (DPP).
        parameters: all of its parameters, in the order of the arguments of a call.
        variables: those to return. They may include a constraint's `dual_variables`.
        solver: a method; by default `Auto`. The name of another package's solver means that too.
        gp: whether it is a geometric program.
        verbose, canon_backend: for CVXPY's canonicalization.
        solver_args: options of `rp.solve`. `eps` stands for `rtol`, and others get a warning.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Solver | str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
    ):
        self._parameters = parameters = tuple(parameters)
        if sorted(own.id for own in parameters) != sorted(own.id for own in problem.parameters()):
            names = ", ".join(own.name() for own in problem.parameters())
            raise ValueError(f"parameters must list each of the problem's once: {names}.")
        try:
            self._canonical = Canonical(
                problem, parameters, variables, gp, verbose=verbose, canon_backend=canon_backend
            )
        except cp.error.DPPError:
            raise ValueError("The problem must be DPP: see `problem.is_dpp()`.") from None
        self._options = {"solver": None if isinstance(solver, str) else solver}
        self._options |= _known(solver_args)
        self._compiled = eqx.filter_jit(self._solve_all)

    def __call__(
        self,
        *values: ArrayLike,
        solver_args: dict[str, Any] | None = None,
        warm_start: bool = False,
    ) -> tuple[Array, ...]:
        """The variables at the solution. Any of the values may have a leading axis, for a batch.

        A solve that fails raises `SolveError`. Under `jit` or `vmap`, or with `throw=False` among
        the `solver_args`, its variables are NaN. `warm_start` has no effect.
        """
        if len(values) != len(self._parameters):
            raise ValueError(f"The layer takes {len(self._parameters)} values, got {len(values)}.")
        arrays = tuple(map(_checked, self._parameters, values))
        options = self._options | _known(solver_args)
        variables, results = self._compiled(arrays, options)
        if options.get("throw", True) and is_concrete(results) and np.any(results):
            at = int(np.flatnonzero(results)[0])
            result = Result(int(np.ravel(results)[at]))
            subject = f"Member {at} of the batch" if np.ndim(results) else "The solve"
            raise SolveError(f"{subject} ended with {result.name}. {result.message}")
        return variables

    def _solve_all(self, values: tuple[Array, ...], options: dict[str, Any]) -> Any:
        pairs = list(zip(self._parameters, values, strict=True))
        axes = tuple(0 if value.ndim > own.ndim else None for own, value in pairs)
        sizes = {len(value) for own, value in pairs if value.ndim > own.ndim}
        if len(sizes) > 1:
            raise ValueError(f"The batches must have one size, got {sorted(sizes)}.")
        if not sizes:
            return self._solve_one(values, options)
        return jax.vmap(lambda *own: self._solve_one(own, options), axes)(*values)

    def _solve_one(self, values: tuple[Array, ...], options: dict[str, Any]) -> Any:
        dtype, options = precision(values), {"throw": False} | options
        if (eps := options.pop(_EPS, None)) is not None:
            options.setdefault("rtol", max(eps, _TIGHTEST[dtype]))
        values = tuple(map(_symmetrized, self._parameters, values))
        solution = solve(self._canonical.problem(values, dtype), **options)
        # Added, so that the derivative of a failed solve is NaN where used, and 0 where masked.
        mark = jnp.where(solution.success, 0, jnp.nan).astype(dtype)
        variables = self._canonical.variables(solution.x, solution.u)
        return tuple(own + mark for own in variables), solution.result


def _known(options: dict[str, Any] | None) -> dict[str, Any]:
    options = options or {}
    if foreign := sorted(options.keys() - _OWN_OPTIONS - {_EPS}):
        message = f"These solver_args are not options of `rp.solve`, and are ignored: {foreign}"
        warnings.warn(message, stacklevel=3)
    return {name: value for name, value in options.items() if name not in foreign}


def _checked(parameter: cp.Parameter, value: ArrayLike) -> Array:
    """The value as an array. CVXPY has relied on its sign, so a wrong one raises or becomes NaN."""
    array, name = as_inexact(value), parameter.name()
    if parameter.shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"{name} has shape {parameter.shape}, and may have one more axis in front for a batch; "
            f"got shape {array.shape}."
        )
    if jnp.iscomplexobj(array) and not parameter.is_complex():
        raise ValueError(f"{name} is real, got a complex value.")
    if not (parameter.is_nonneg() or parameter.is_nonpos()):
        return array
    sign, word = (1, "least") if parameter.is_nonneg() else (-1, "most")
    holds = ~(sign * array < 0)
    Requirement(holds, f"{name} must be at {word} 0, got {{}}", array).enforce()
    return array + jnp.where(holds, 0, jnp.nan).astype(array.dtype)


def _symmetrized(parameter: cp.Parameter, value: Array) -> Array:
    """CVXPY reads one triangle. From both, a gradient is symmetric like its parameter."""
    if not any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian")):
        return value
    return (value + jnp.conj(value.mT)) / 2
