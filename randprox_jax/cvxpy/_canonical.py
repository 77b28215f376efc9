"""A parametrized CVXPY problem, canonicalized once into maps that JAX can apply.

parameters -> the data of a cone program,      its solution (x, y) -> variables and duals
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution as Answer
from jaxtyping import Array

from ..operators import Entries
from ..problem import Problem
from ._cones import ConeFormat, Cones, scattered


class _Tensors(ConeFormat):
    """Stops at the tensors that map the parameters to the data, so parameters need no values."""

    def apply(self, problem: Any) -> Any:
        return self._prepare_data_and_inv_data(problem)[1:]

    def solve_via_data(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("This only canonicalizes.")


class _Gather(NamedTuple):
    """v -> scales * v[sources]. All of CVXPY's changes of variables have this form."""

    sources: np.ndarray
    scales: np.ndarray

    @classmethod
    def matching(cls, linear_map: Callable[[np.ndarray], Any], size: int, name: str) -> "_Gather":
        """Read off a map of NumPy arrays: ones show its scales, and a ramp its sources."""
        scales, ramp = linear_map(np.ones(size)), linear_map(np.arange(size, dtype=float))
        sources = np.rint(ramp / np.where(scales == 0, 1, scales)).astype(int).clip(0, size - 1)
        probe = np.random.default_rng(0).uniform(1, 2, size)
        if not np.allclose(linear_map(probe), scales * probe[sources], rtol=1e-12):
            raise ValueError(f"CVXPY derives {name} in a way that a layer cannot follow.")
        return cls(sources, scales)

    def __call__(self, v: Array) -> Array:
        return self.scales.astype(v.dtype) * v[self.sources]


class _Affine(NamedTuple):
    """The entries of a matrix as an affine function of the parameters, at fixed places."""

    rows: np.ndarray
    columns: np.ndarray
    constant: np.ndarray
    slopes: scipy.sparse.coo_array

    @classmethod
    def of(cls, tensor: Any, height: int, columns: range) -> "_Affine":
        """From these columns of a tensor, which maps (parameters, 1) to a matrix by columns."""
        tensor = scipy.sparse.coo_array(tensor)
        at = tensor.row.astype(np.int64) - columns.start * height
        is_kept = (at >= 0) & (at < len(columns) * height) & (tensor.data != 0)
        places, order = np.unique(at[is_kept], return_inverse=True)
        entries = tensor.data[is_kept], (order, tensor.col[is_kept])
        own = scipy.sparse.csc_array(entries, (len(places), tensor.shape[1]))
        constant, slopes = own[:, [-1]].toarray().ravel(), own[:, :-1].tocsr().tocoo()
        return cls(places % max(height, 1), places // max(height, 1), constant, slopes)

    def entries(self, parameters: Array) -> Entries:
        values: Any = self.constant.astype(parameters.dtype)
        # Data that no parameter reaches stay constants, which a batch then shares.
        if self.slopes.nnz:
            terms = self.slopes.data.astype(parameters.dtype) * parameters[self.slopes.col]
            if self.slopes.nnz > len(np.unique(self.slopes.row)):
                values = jnp.asarray(values).at[self.slopes.row].add(terms)
            else:
                values = values + scattered(terms, (self.slopes.row,), values.shape)
        return Entries(values, self.rows, self.columns)

    def vector(self, parameters: Array, size: int) -> Any:
        return scattered(self.entries(parameters).values, (self.rows,), (size,))


class Canonical:
    """The maps around the cone program of a problem."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        gp: bool,
        **options: Any,
    ):
        # CVXPY remembers a canonicalization in its problem, which stays the user's.
        problem = cp.Problem(problem.objective, problem.constraints)
        data, self._chain, self._inverses = problem.get_problem_data(
            _Tensors(), gp=gp, enforce_dpp=True, **options
        )
        self._program = program = data[cp.settings.PARAM_PROB]
        self._parameters, self._gp = parameters, gp
        self.cones = Cones(program.cone_dims)
        self._width, self._height = n, m = program.x.size, self.cones.height
        self._P = None if program.P is None else _Affine.of(program.P, n, range(n))
        self._q = _Affine.of(scipy.sparse.csr_array(program.q)[:n], n, range(1))
        self._A = _Affine.of(program.A, m, range(n))
        self._b = _Affine.of(program.A, m, range(n, n + 1))
        size = sum(own.size * (1 + own.is_complex()) for own in parameters)
        self._inputs = _Gather.matching(self._lowered, size * (1 + gp), "a parameter")
        self._outputs = [self._output(problem, own) for own in variables]

    def problem(self, values: Sequence[Array], dtype: Any) -> Problem:
        """The cone program for these values of the parameters."""
        parts = [
            part(value).ravel()
            for own, value in zip(self._parameters, values, strict=True)
            for part in (jnp.real, jnp.imag)[: 1 + own.is_complex()]
        ]
        flat = jnp.concatenate([jnp.zeros(0, dtype), *parts]).astype(dtype)
        if self._gp:
            is_logged = np.isin(np.arange(len(flat)) + len(flat), self._inputs.sources)
            flat = jnp.concatenate([flat, jnp.log(jnp.where(is_logged, flat, 1))])
        flat = self._inputs(flat)
        P = None if self._P is None else self._P.entries(flat)
        q, b = self._q.vector(flat, self._width), self._b.vector(flat, self._height)
        return self.cones.problem(P, q, self._A.entries(flat), b)

    def variables(self, x: Array, u: Any) -> tuple[Array, ...]:
        """The values of the variables, from a solution."""
        return tuple(output(x, u) for output in self._outputs)

    def _lowered(self, flat: np.ndarray) -> np.ndarray:
        """The cone program's parameters, from the user's and then their logarithms."""

        def split(flat: np.ndarray) -> dict[int, np.ndarray]:
            values = {}
            for own in self._parameters:
                parts, flat = np.split(flat, [own.size * (1 + own.is_complex())])
                parts = parts.reshape(-1, *own.shape)
                values[own.id] = parts[0] + 1j * parts[1] if own.is_complex() else parts[0]
            return values

        values = split(flat)
        for reduction in self._chain.reductions:
            if isinstance(reduction, Dgp2Dcp):
                logarithms = split(flat[len(flat) // 2 :])
                values |= {new: logarithms[old] for old, (new,) in reduction.param_id_map.items()}
            else:
                values = reduction.param_forward(values)
        lowered = np.zeros(self._program.total_param_size)
        for own in self._program.parameters:
            start = self._program.param_id_to_col[own.id]
            lowered[start : start + own.size] = np.ravel(values[own.id], order="F")
        return lowered

    def _output(self, problem: cp.Problem, variable: cp.Variable) -> Callable[[Array, Any], Array]:
        owners = [c for c in problem.constraints if any(v is variable for v in c.dual_variables)]
        if owners:
            read, size = lambda y: self._dual(y, owners[0], variable), self._height
        elif any(own is variable for own in problem.variables()):
            read, size = lambda x: self._primal(x, variable), self._width
        else:
            raise ValueError(
                f"{variable} is neither a variable of the problem nor one of its duals."
            )
        real = _Gather.matching(lambda v: read(v).real, size, str(variable))
        imaginary = _Gather.matching(lambda v: read(v).imag, size, str(variable))

        def output(x: Array, u: Any) -> Array:
            source = self.cones.duals(u, x.dtype) if owners else x
            if imaginary.scales.any():
                return jax.lax.complex(real(source), imaginary(source))
            return jnp.exp(real(source)) if self._gp and not owners else real(source)

        return output

    def _primal(self, x: np.ndarray, variable: cp.Variable) -> np.ndarray:
        values = self._program.split_solution(x)
        for reduction in reversed(self._chain.reductions):
            if isinstance(reduction, Dgp2Dcp):
                values = {old: values[new] for old, (new,) in reduction.var_id_map.items()}
            else:
                values = reduction.var_forward(values)
        return _as_array(values[variable.id], variable.shape)

    def _dual(self, y: np.ndarray, constraint: Any, variable: cp.Variable) -> np.ndarray:
        *reductions, cone_format = self._chain.reductions
        duals = cone_format.by_constraint(y, self._inverses[-1])
        answer = Answer(cp.OPTIMAL, 0.0, {self._program.x.id: np.zeros(self._width)}, duals, {})
        for reduction, inverse in zip(reductions[::-1], self._inverses[-2::-1], strict=True):
            answer = reduction.invert(answer, inverse)
        with _values_kept(constraint.dual_variables):
            constraint.save_dual_value(answer.dual_vars[constraint.id])
            return _as_array(variable.value, variable.shape)


def _as_array(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.reshape(value.toarray() if scipy.sparse.issparse(value) else value, shape, order="F")


@contextlib.contextmanager
def _values_kept(variables: Sequence[cp.Variable]) -> Iterator[None]:
    values = [own.value for own in variables]
    try:
        yield
    finally:
        for own, value in zip(variables, values, strict=True):
            own.save_value(value)
