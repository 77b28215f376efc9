"""The theorems of SDM."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PyTree

from ..._core import dtypes, tree
from ..._core.numerics import safe_divide
from ..._core.types import Scalar, Vector
from ..._core.xla.staging import jit
from ...functions import Point
from ...operators import Dense
from .._base import Pair
from .._guarantee import NO_THEOREM, Guarantee, bregman
from ._normals import is_affine
from ._row_blocks import RowBlocks
from ._theory import Coupling, PerBlock, Theory, decreased

if TYPE_CHECKING:
    from ._stepper import SDMState, SDMStepper

_NONE, _CONVEX, _SMOOTH, _FULL_RANK, _CONSTRAINED, _DECREASING, _NOISY, _KACZMARZ = range(8)
# The theorems on constraints need a decomposition of K, found densely up to this many entries.
_LARGEST_BASIS = 1 << 24


class SDMGuarantee(Guarantee):
    """Psi = |x - x*|^2 + M + Y, where M is gamma^2 times a multiple of the memory's error.

    Y is the sum of (gamma / p_j)^2 (1 + 2 p_j / (gamma L_j)) |s_j - s_j*|^2, for L_j-smooth H_j.
    For affine constraints it is gamma^2 (s - s*)' pinv(W) (s - s*), with W the sum of p_j^2 P_j.
    With decreasing steps, Psi at step t is built on gamma_{t-1} and divided by its square, up to a
    constant; so that it does not grow means that E |x - x*|^2 falls as 1/t^2.
    """

    stepper: Any
    target: Any
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar
    memory_weight: Scalar
    dual_weight: PerBlock
    primal_loss: Scalar
    dual_loss: PerBlock
    coupling: Coupling | None

    theorems: ClassVar[tuple[str, ...]] = (
        NO_THEOREM,
        "No linear rate. Psi does not grow on average, but for the noise of SGD, and the Bregman "
        "divergence of f at the mean iterate falls as 1/t (SDM, Theorem 1 and Corollary 1).",
        "Linear rate: f or g is strongly convex, and every block is smooth (SDM, Theorem 6).",
        "Linear rate: f is strongly convex, g is absent, and K has full row rank (SDM, Theorem 4).",
        "Linear rate: f is strongly convex, under affine constraints (SDM, Theorem 5).",
        "Decreasing steps: f is strongly convex, and E |x - x*|^2 falls as 1/t^2 (SDM, Theorem 2).",
        "Decreasing steps with SGD: f is strongly convex, and E |x - x*|^2 falls as 1/t "
        "(SDM, Theorem 3).",
        "Linear rate: the squared distance to the solutions shrinks by the least positive "
        "eigenvalue of the mean projector (randomized Kaczmarz).",
    )

    @staticmethod
    def of(stepper: "SDMStepper", solution: Pair) -> Guarantee:
        problem = stepper.problem
        x, u = problem.start(solution.x, solution.u)
        if solution.u is None and stepper.keeps_multipliers:
            raise ValueError("This guarantee needs the multiplier u of the solution, got None")
        if solution.u is not None:
            v = problem.K.adjoint(u)
        elif problem.g.is_smooth:
            v = tree.scale(-1.0, tree.add(problem.f.grad(x), problem.g.grad(x)))
        else:
            v = getattr(solution, "state", solution).v  # type: ignore[union-attr]
        return _guarantee(stepper, stepper.inward(stepper.state_of(x, u, v, ())))

    def lyapunov(self, state: "SDMState") -> Scalar:
        stepper, own = self.stepper, self.stepper.inward(state)
        error = tree.subtract(own.x, self.target.x)
        if stepper.seeks_any_point:
            return tree.squared_norm(self._in_basis(error))
        if self.coupling is None:
            dual = self._dual_error(state, self.dual_weight)
        else:
            along = self._in_basis(tree.subtract(own.v, self.target.v))
            dual = tree.squared_norm(safe_divide(along, self.coupling.values))
        memory = stepper.kernel.oracle.memory_error(own.memory, self.target.x)
        rest = dual + self.memory_weight * memory
        if state.steps is None:
            return tree.squared_norm(error) + stepper.gamma**2 * rest
        first, last = (decreased(stepper.gamma, stepper.decay, t - 1) for t in (0, state.steps))
        return first**2 * (tree.squared_norm(error) / last**2 + rest)

    def descent(self, state: "SDMState", following: "SDMState") -> Scalar:
        lost = self.primal_loss * bregman(self.stepper.kernel.problem.f, state.x, self.target.x)
        if self.coupling is None:
            lost += self._dual_error(state, self.dual_loss)
        return jnp.where(self.theorem == _CONVEX, lost, 0)

    def coordinates(self, state: "SDMState") -> PyTree[Array]:
        dual = () if self.stepper.seeks_any_point else state.v if state.u is None else state.u
        return state.x, dual, self.stepper.kernel.oracle.coordinates(state.memory)

    def state(self, coordinates: PyTree[Array]) -> "SDMState":
        (x, dual, memory), stepper = coordinates, self.stepper
        if stepper.seeks_any_point:
            return stepper.init(x)
        if stepper.keeps_multipliers:
            v = stepper.problem.K.adjoint(dual)
        else:
            # v lies in the span of the normals.
            assert self.coupling is not None
            v = ravel_pytree(x)[1](Dense(self.coupling.basis).adjoint(self._in_basis(dual)))
        return stepper.state_of(x, dual, v, stepper.kernel.oracle.memory(memory))

    def _in_basis(self, x: Vector) -> Array:
        assert self.coupling is not None
        return Dense(self.coupling.basis)(ravel_pytree(x)[0])

    def _dual_error(self, state: "SDMState", weight: PerBlock) -> Scalar:
        error = tree.subtract(self.stepper.inward(state).u, self.target.u)
        blocks = self.stepper.kernel.blocks
        if isinstance(blocks, RowBlocks):
            return jnp.sum(weight * blocks.squares(error))
        return tree.inner(error, tree.scale(blocks.spread(weight), error))


@jit
def _guarantee(stepper: "SDMStepper", target: Any) -> SDMGuarantee:
    kernel, gamma, is_decreasing = stepper.kernel, stepper.gamma, stepper.decay is not None
    oracle, problem = kernel.oracle, kernel.problem
    p = 1 / kernel.growth
    theory = Theory.of(kernel.blocks, oracle, p, p / (gamma * kernel.tau))
    # Decreasing steps scale all terms of Psi alike, so they use no other curvature than that of f.
    shrinkage = 1 + 2 * gamma * theory.mu_g * (not is_decreasing)
    modulus = jnp.minimum(theory.conjugate_convexities(), 1 / (dtypes.epsilon(gamma) * kernel.tau))
    modulus *= not is_decreasing
    weight = theory.bounds / p**2 + 2 * modulus / (gamma * p)
    dual_gap, linear, coupling = _dual_gap(stepper, theory, weight)
    dual_gap += jnp.min(2 * modulus / (gamma * weight))
    forward = theory.forward
    primal_gap = jnp.minimum(1 - (1 - forward.gap(gamma)) / shrinkage, forward.memory_gap(gamma))
    gap = jnp.minimum(primal_gap, dual_gap)
    theorem = jnp.where(gap > 0, linear, _CONVEX)
    noise = gamma**2 * oracle.noise(target.x) / shrinkage
    if stepper.decay is not None:
        theorem, gap = jnp.array(_NOISY if oracle.has_noise else _DECREASING), 0 * gap
        noise = decreased(gamma, stepper.decay, -1) ** 2 * oracle.noise(target.x)
    if stepper.seeks_any_point:
        theorem, gap = jnp.array(_KACZMARZ), jnp.minimum(dual_gap / p, 1)
    applies = theory.step_condition(gamma, is_decreasing).holds & (forward.stiffness < jnp.inf)
    applies &= not oracle.has_schedule
    return SDMGuarantee(
        stepper=stepper,
        target=target,
        theorem=jnp.where(applies, theorem, _NONE),
        rate=jnp.where(applies & (gap > 0), 1 - gap, 1).astype(problem.dtype),
        noise=jnp.asarray(noise, problem.dtype),
        memory_weight=forward.eta(gamma, gap > 0) / shrinkage,
        dual_weight=weight,
        primal_loss=gamma * forward.share(gamma) / shrinkage,
        dual_loss=2 * gamma * modulus,
        coupling=coupling,
    )


def _dual_gap(
    stepper: "SDMStepper", theory: Theory, weight: PerBlock
) -> tuple[Scalar | float, Array | int, Coupling | None]:
    """What K adds to the dual rate, the theorem that says so, and W if Y is measured by it."""
    problem, is_small = theory.blocks.problem, theory.is_within(_LARGEST_BASIS)
    if not (is_small or stepper.keeps_multipliers):
        raise ValueError(
            f"Without multipliers, Psi needs K as a real matrix of at most {_LARGEST_BASIS:,} "
            "entries. With them the iterates are the same, and there is no such limit."
        )
    if not problem.has("h"):
        return 1.0, _SMOOTH, None
    couples = is_small and not problem.has("g")
    if not stepper.keeps_multipliers or (couples and is_affine(problem.h, (Point,))):
        coupling = theory.coupling(weight**-0.5)
        return coupling.least_positive**2 * couples, _CONSTRAINED, coupling
    if (
        not couples
        or is_affine(problem.h)
        or tree.size(problem.dual_like) > tree.size(problem.like)
    ):
        return 0.0, _SMOOTH, None
    least = theory.coupling(weight**-0.5).values[-1]
    return least**2, jnp.where(least > 0, _FULL_RANK, _SMOOTH), None
