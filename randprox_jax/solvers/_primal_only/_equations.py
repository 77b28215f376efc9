"""Linear constraints in the form Wx = a, with W = K'K and a = K'b."""

import abc
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._core import dtypes, tree
from ..._core.checks import Requirement
from ..._core.flat import ravel_real
from ..._core.types import Constant, Like, Scalar, Vector
from ...problem import Problem


class Equations(eqx.Module):
    """What a primal-only method needs of its constraints."""

    @abc.abstractmethod
    def residual(self, x: Vector) -> Vector:
        """Wx - a."""

    @abc.abstractmethod
    def multiplier(self, v: Vector) -> Vector:
        """The shortest u for which K'u is nearest to v."""

    @abc.abstractmethod
    def project(self, v: Vector) -> Vector:
        """The nearest point in the range of W."""

    def without_drift(self, v: Vector) -> Vector:
        """v without the rounding that has left the range of W, if that is cheap to remove."""
        return v

    def dual_step(self, tau: Scalar) -> Scalar:
        """The step that suits the problem's own K, given one that suits W."""
        return tau

    def message_size(self, like: Like) -> Constant | None:
        """The numbers that a node sends for one `residual`, on average; None without nodes."""
        return None

    def start_requirements(self, v: Vector) -> Iterator[Requirement]:
        """What the v that a user starts from must meet."""
        return iter(())


class NormalEquations(Equations):
    """K'(Kx - b) = 0, for a problem with h = Point(b)."""

    problem: Problem

    def residual(self, x: Vector) -> Vector:
        image = self.problem.K(x)
        return self.problem.K.adjoint(tree.subtract(image, self.problem.h.prox(image)))

    def multiplier(self, v: Vector) -> Vector:
        # Importing Lineax takes a while, and most solves never come here.
        import lineax

        problem = self.problem
        parts, join = ravel_real(tree.zeros(problem.dual_like))
        # Lineax's LSMR runs only in the default precision.
        adjoint = lineax.FunctionLinearOperator(
            lambda w: ravel_real(problem.K.adjoint(join(w.astype(parts.dtype))))[0].astype(float),
            jax.ShapeDtypeStruct(parts.shape, jnp.result_type(float)),
        )
        solver = lineax.LSMR(rtol=dtypes.epsilon(v), atol=0.0, conlim=jnp.inf)
        found = lineax.linear_solve(adjoint, ravel_real(v)[0].astype(float), solver, throw=False)
        return join(found.value.astype(parts.dtype))

    def project(self, v: Vector) -> Vector:
        return self.problem.K.adjoint(self.multiplier(v))
