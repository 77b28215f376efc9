"""RandProx's theorems."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..._core import dtypes, tree
from ..._core.types import Scalar, Vector
from ..._core.xla.staging import jit
from ...operators import Identity, Replicate
from ...problem import Blocks
from ...randomizers import Minibatch
from .._estimated import EstimatedGuarantee
from .._guarantee import NO_THEOREM, bregman
from ._steps import dual_condition
from ._theory import Constants, PerBlock, is_linearly_constrained

if TYPE_CHECKING:
    from ._kernel import RandProxState, RandProxStepper

_NONE, _CONVEX, _SMOOTH_H, _FULL_RANK, _CONSTRAINED, _POINT_SAGA, _DISTANCE = range(7)
# The theorem for constraints needs a basis of the range of K, found densely up to this size.
_LARGEST_BASIS = 1 << 24


class RandProxGuarantee(EstimatedGuarantee):
    """Psi = |x - x*|^2 / gamma + (1 + omega) (1/tau + 2 mu_c) |u - u*|^2.

    For linear constraints, u - u* counts only along the range of K. Point-SAGA has its own weights.
    A gradient estimator with a memory adds eta gamma sigma2 / (1 + 2 gamma mu_g).
    """

    stepper: Any
    x: Vector
    u: Vector
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar
    primal_weight: Scalar
    dual_weight: PerBlock
    memory_weight: Scalar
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
        "No linear rate. Psi does not grow on average, and |x - x*|^2 at the mean iterate falls as "
        "1/t, since f or g is strongly convex (from the proof of RandProx, Theorem 1).",
    )

    @staticmethod
    @jit
    def of(stepper: "RandProxStepper", x: Vector, u: Vector) -> "RandProxGuarantee":
        blocks, gamma, tau = stepper.blocks, stepper.gamma, stepper.tau
        constants = Constants.of(blocks, stepper.randomizer, stepper.oracle, tau)
        forward, primal_gap = constants.forward, constants.primal_gap(gamma)
        primal_weight = 1 / gamma
        dual_weight = (1 + constants.omega) * (1 / tau + 2 * constants.finite_mu_conjugate(tau))
        dual_gap = constants.dual_gap(gamma, tau)
        theorem = jnp.where(constants.coupling > 0, _FULL_RANK, _SMOOTH_H)
        basis = None
        if has_range_basis(blocks):
            basis, smallest = weighted_range(blocks, dual_weight)
            dual_gap, theorem = gamma * smallest, jnp.array(_CONSTRAINED)
        gap = jnp.minimum(jnp.minimum(primal_gap, forward.memory_gap(gamma)), dual_gap)
        if _is_point_saga(stepper):
            own_gap, own_weights = _point_saga(stepper)
            is_better = own_gap > jnp.maximum(gap, 0)
            gap, theorem, (primal_weight, dual_weight) = tree.where(
                is_better,
                (own_gap, jnp.array(_POINT_SAGA), own_weights),
                (gap, theorem, (primal_weight, dual_weight)),
            )
        convex = jnp.where(forward.share(gamma) > 0, _CONVEX, _NONE)
        # The Bregman divergence of f says nothing without an f.
        is_empty = (convex == _NONE) | (forward.smoothness == 0)
        theorem = jnp.where(
            gap > 0, theorem, jnp.where(is_empty & (primal_gap > 0), _DISTANCE, convex)
        )
        load = jnp.asarray(stepper.randomizer.range_bound(blocks, tau))
        is_safe = dual_condition(gamma, tau, load).holds
        is_safe &= not stepper.oracle.has_schedule
        shrink = jnp.where(theorem == _CONVEX, 1, 1 + 2 * gamma * constants.mu_g)
        return RandProxGuarantee(
            stepper=stepper,
            x=x,
            u=u,
            theorem=jnp.where(is_safe, theorem, _NONE),
            rate=jnp.where(is_safe & (gap > 0), 1 - gap, 1).astype(gamma.dtype),
            noise=gamma * stepper.oracle.noise(x),
            memory_weight=forward.eta(gamma, gap > 0) * gamma / shrink,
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
        memory = self.memory_weight * self.stepper.oracle.memory_error(state.memory, self.x)
        return primal + tree.squared_norm(error) + memory

    def descent(self, state: "RandProxState", following: "RandProxState") -> Scalar:
        stepper, constants = self.stepper, self.constants
        lost = constants.forward.share(stepper.gamma) * bregman(stepper.problem.f, state.x, self.x)
        weight = 2 * constants.finite_mu_conjugate(stepper.tau) + stepper.gamma * constants.coupling
        lost += tree.squared_norm(self._dual_error(state, weight))
        distance = tree.squared_norm(tree.subtract(state.x, self.x))
        nearer = constants.primal_gap(stepper.gamma) * self.primal_weight * distance
        return jnp.select([self.theorem == _CONVEX, self.theorem == _DISTANCE], [lost, nearer])

    def coordinates(self, state: "RandProxState") -> tuple[Vector, ...]:
        """x and u, and then the free part of the estimator's memory if it has one."""
        free = self.stepper.oracle.coordinates(state.memory)
        return (state.x, state.u, free) if jax.tree.leaves(free) else (state.x, state.u)

    def state(self, coordinates: tuple[Vector, ...]) -> "RandProxState":
        x, u, *free = coordinates
        state = self.stepper.init(x, u)
        return (
            dataclasses.replace(state, memory=self.stepper.oracle.memory(*free)) if free else state
        )

    def _dual_error(self, state: "RandProxState", weight: PerBlock) -> Vector:
        roots = self.stepper.blocks.spread(jnp.sqrt(weight))
        return tree.scale(roots, tree.subtract(state.u, self.u))


def has_range_basis(blocks: Blocks) -> bool:
    """Whether the problem has linear constraints, and `weighted_range` is affordable."""
    problem = blocks.problem
    is_small = tree.size(problem.like) * tree.size(blocks.like) <= _LARGEST_BASIS
    return is_linearly_constrained(problem) and is_small and not dtypes.is_complex(blocks.like)


def weighted_range(blocks: Blocks, weight: PerBlock) -> tuple[Float[Array, "m rank"], Scalar]:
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
