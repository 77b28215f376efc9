"""RandProx's theorems."""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..._core import dtypes, tree
from ..._core.types import Scalar, Vector
from ...operators import Identity, Replicate
from ...problem import Blocks
from ...randomizers import Minibatch
from .._guarantee import NO_THEOREM, Guarantee, bregman
from ._steps import dual_condition
from ._theory import Constants, PerBlock, is_linearly_constrained

if TYPE_CHECKING:
    from ._kernel import RandProxState, RandProxStepper

_NONE, _CONVEX, _SMOOTH_H, _FULL_RANK, _CONSTRAINED, _POINT_SAGA = range(6)
# The theorem for constraints needs a basis of the range of K, found densely up to this size.
_LARGEST_BASIS = 1 << 24


class RandProxGuarantee(Guarantee):
    """Psi = |x - x*|^2 / gamma + (1 + omega) (1/tau + 2 mu_c) |u - u*|^2.

    For linear constraints, u - u* counts only along the range of K. Point-SAGA has its own weights.
    """

    stepper: Any
    x: Vector
    u: Vector
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar
    primal_weight: Scalar
    dual_weight: PerBlock
    range_basis: Float[Array, "m rank"] | None
    constants: Constants

    theorems: ClassVar[tuple[str, ...]] = (
        NO_THEOREM,
        "No linear rate. Psi does not grow on average, and the Bregman divergence of f at the "
        "mean iterate falls as 1/t (RandProx, Theorems 11 and 12).",
        "Linear rate: f or g is strongly convex, and h is smooth (RandProx, Theorem 1).",
        "Linear rate: f is strongly convex, g is absent, and K has full row rank or h is smooth "
        "(RandProx, Theorem 2).",
        "Linear rate: f is strongly convex, under linear constraints (RandProx, Theorem 4).",
        "Linear rate: each term of h is strongly convex and smooth (Point-SAGA).",
    )

    @staticmethod
    @eqx.filter_jit
    def of(stepper: "RandProxStepper", x: Vector, u: Vector) -> "RandProxGuarantee":
        blocks, gamma, tau = stepper.blocks, stepper.gamma, stepper.tau
        constants = Constants.of(blocks, stepper.randomizer)
        primal_weight = 1 / gamma
        dual_weight = (1 + constants.omega) * (1 / tau + 2 * constants.finite_mu_conjugate(tau))
        dual_gap = constants.dual_gap(gamma, tau)
        theorem = jnp.where(constants.coupling > 0, _FULL_RANK, _SMOOTH_H)
        basis = None
        if _has_range_basis(blocks):
            basis, smallest = _weighted_range(blocks, dual_weight)
            dual_gap, theorem = gamma * smallest, jnp.array(_CONSTRAINED)
        gap = jnp.minimum(constants.primal_gap(gamma), dual_gap)
        if _is_point_saga(stepper):
            own_gap, own_weights = _point_saga(stepper)
            is_better = own_gap > jnp.maximum(gap, 0)
            gap, theorem, (primal_weight, dual_weight) = tree.where(
                is_better,
                (own_gap, _POINT_SAGA, own_weights),
                (gap, theorem, (primal_weight, dual_weight)),
            )
        convex = jnp.where(gamma * constants.smoothness < 2, _CONVEX, _NONE)
        is_safe = dual_condition(gamma, tau, stepper.randomizer.range_bound(blocks, tau)).holds
        return RandProxGuarantee(
            stepper=stepper,
            x=x,
            u=u,
            theorem=jnp.where(is_safe, jnp.where(gap > 0, theorem, convex), _NONE),
            rate=jnp.where(is_safe & (gap > 0), 1 - gap, 1).astype(gamma.dtype),
            noise=jnp.zeros_like(gamma),
            primal_weight=primal_weight,
            dual_weight=dual_weight,
            range_basis=basis,
            constants=constants,
        )

    def lyapunov(self, state: "RandProxState") -> Scalar:
        error = self._dual_error(state, self.dual_weight)
        if self.range_basis is not None:
            error = jnp.matmul(ravel_pytree(error)[0], self.range_basis, precision="highest")
        primal = self.primal_weight * tree.squared_norm(tree.subtract(state.x, self.x))
        return primal + tree.squared_norm(error)

    def descent(self, state: "RandProxState", following: "RandProxState") -> Scalar:
        stepper, constants = self.stepper, self.constants
        share = 2 - stepper.gamma * constants.smoothness
        lost = share * bregman(stepper.problem.f, state.x, self.x)
        weight = 2 * constants.finite_mu_conjugate(stepper.tau) + stepper.gamma * constants.coupling
        lost += tree.squared_norm(self._dual_error(state, weight))
        return jnp.where(self.theorem == _CONVEX, lost, 0)

    def coordinates(self, state: "RandProxState") -> tuple[Vector, Vector]:
        return state.x, state.u

    def state(self, coordinates: tuple[Vector, Vector]) -> "RandProxState":
        return self.stepper.init(*coordinates)

    def _dual_error(self, state: "RandProxState", weight: PerBlock) -> Vector:
        roots = self.stepper.blocks.spread(jnp.sqrt(weight))
        return tree.scale(roots, tree.subtract(state.u, self.u))


def _has_range_basis(blocks: Blocks) -> bool:
    problem = blocks.problem
    is_small = tree.size(problem.like) * tree.size(blocks.like) <= _LARGEST_BASIS
    return is_linearly_constrained(problem) and is_small and not dtypes.is_complex(blocks.like)


def _weighted_range(blocks: Blocks, weight: PerBlock) -> tuple[Float[Array, "m rank"], Scalar]:
    """An orthonormal basis of the range of K / sqrt(weight), and its least eigenvalue there."""
    zero, unflatten = ravel_pytree(tree.zeros(blocks.problem.like))

    def weighted(x: Array) -> Array:
        image = blocks.problem.K(unflatten(x))
        return ravel_pytree(tree.divide(image, blocks.spread(jnp.sqrt(weight))))[0]

    matrix = jax.lax.stop_gradient(jax.jacfwd(weighted)(zero))
    basis, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
    is_kept = values > max(matrix.shape) * dtypes.epsilon(values) * values[0]
    return basis * is_kept[None], jnp.min(jnp.where(is_kept, values, values[0])) ** 2


def _is_point_saga(stepper: "RandProxStepper") -> bool:
    problem, randomizer = stepper.problem, stepper.randomizer
    samples_one = isinstance(randomizer, Minibatch) and randomizer.size == 1
    is_alone = not (problem.has("f") or problem.has("g")) and stepper.tau.ndim == 0
    return samples_one and is_alone and problem.h.is_smooth and sums_terms(stepper.blocks)


def sums_terms(blocks: Blocks) -> bool:
    """Whether h(Kx) is the sum of h_i(x)."""
    if blocks.are_terms:
        return all(isinstance(K, Identity) for K in blocks.term_operators)
    return blocks.are_rows and isinstance(blocks.problem.K, Replicate)


def _point_saga(stepper: "RandProxStepper") -> tuple[Scalar, tuple[Scalar, Scalar]]:
    """1 - c and the weights of Psi, for mu-strongly convex and M-smooth terms."""
    n, h = stepper.blocks.count, stepper.problem.h
    s, mu, M = stepper.gamma * n, h.strong_convexity, h.smoothness
    growth = 2 * s * mu * M / (M + mu)
    gap = jnp.minimum(growth / (1 + growth), 2 / (n * (s * (M + mu) + 2)))
    applies = jnp.abs(s * stepper.tau - 1) <= 8 * dtypes.epsilon(s)
    return jnp.where(applies, gap, 0), (1 + growth, s**2 + 2 * s / (M + mu))
