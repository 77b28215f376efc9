"""The theorems of coordinate primal-dual descent."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._core import dtypes, tree
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Scalar, Vector
from ..._core.xla.staging import jit
from .._guarantee import NO_THEOREM, Guarantee, bregman
from ._columns import Entry
from ._coupling import Coupling, Duals
from ._flat import Flat, ravel, read
from ._steps import total_load

if TYPE_CHECKING:
    from ._kernel import CoordinatePrimalDualStepper, CoordinateState

_NONE, _CONVEX, _LINEAR = range(3)
_BISECTIONS = 64


class CoordinateGuarantee(Guarantee):
    """Psi = S(x) + V(x - x*, U - u*), where S is the Bregman divergence of f from x*, and

        V(a, B) = sum_i (1/2 + mu_g) a_i^2 / gamma_i
                  + sum_ji (B_ji K_ji a_i + (1/2 + mu_h) B_ji^2 / (m_j tau_j)).

    The moduli mu_g and mu_h, of g and h* in the metric of the steps, are 0 without a linear rate.
    Where that rate is 1 - e/n, the paper's e is too large for strong convexity above 1/4; here
    1/e = 1 + 1 / (2 mu_h) + (1 + 2 mu_g) / (mu_f + 2 mu_g).
    """

    stepper: Any
    x: Vector
    u: Vector
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar
    mu_g: Scalar
    mu_h: Scalar

    theorems: ClassVar[tuple[str, ...]] = (
        NO_THEOREM,
        "No linear rate. Psi does not grow on average, and the iterates converge almost surely "
        "(Fercoq and Bianchi, Lemma 3 and Theorem 2).",
        "Linear rate: f or g is strongly convex, and h is smooth (Fercoq and Bianchi, Theorem 4, "
        "with corrected constants).",
    )

    @staticmethod
    @jit
    def of(stepper: "CoordinatePrimalDualStepper", x: Vector, u: Vector) -> "CoordinateGuarantee":
        problem, gamma = stepper.problem, stepper.steps
        zero = jnp.zeros_like(gamma)
        load = total_load(stepper.couplings, stepper.partition, zero)
        is_safe = jnp.all(gamma * (stepper.beta + load) < 1)
        mu_f, mu_g = (term.strong_convexity * jnp.min(gamma) for term in (problem.f, problem.g))
        # An affine h has an infinite modulus, and any finite one holds too.
        most = 1 / math.sqrt(dtypes.epsilon(gamma))
        mu_h = jnp.minimum(
            safe_divide(tree.smallest(stepper.tau), problem.h.smoothness, most), most
        )
        mu_h = _usable_modulus(stepper, mu_h.astype(gamma.dtype))
        a = mu_f + 2 * mu_g
        is_linear = is_safe & (a > 0) & (mu_h > 0)
        slowness = 1 + safe_divide(1 + 2 * mu_g, a)
        slowness += safe_divide(1, 2 * mu_h) if stepper.couplings else 0
        return CoordinateGuarantee(
            stepper=stepper,
            x=x,
            u=u,
            theorem=jnp.where(is_linear, _LINEAR, jnp.where(is_safe, _CONVEX, _NONE)),
            rate=jnp.where(is_linear, 1 - 1 / (slowness * stepper.count), 1),
            noise=jnp.zeros_like(mu_h),
            mu_g=jnp.where(is_linear, mu_g, 0),
            mu_h=jnp.where(is_linear, mu_h, 0),
        )

    def lyapunov(self, state: "CoordinateState") -> Scalar:
        stepper = self.stepper
        a = ravel(self.x, stepper.problem.like) - state.point
        psi = self._bregman(state) + (0.5 + self.mu_g) * jnp.sum(a * a / stepper.steps)
        terms = zip(stepper.couplings, state.duals, stepper.dual_parts(self.u), strict=True)
        for coupling, duals, u in terms:
            psi += jnp.sum(_forms(coupling, duals, a, u, 0.5 + self.mu_h))
        return psi

    def descent(self, state: "CoordinateState", following: "CoordinateState") -> Scalar:
        stepper = self.stepper
        a = stepper.trial_point(state) - state.point
        lost = self._bregman(state) + jnp.sum((1 / stepper.steps - stepper.beta) * a * a) / 2
        for coupling, duals in zip(stepper.couplings, state.duals, strict=True):
            forms = _forms(coupling, duals, a, coupling.prox(duals)(None), 0.5)
            lost += jnp.sum((2 - coupling.matrix.map(coupling.pi)) * forms)
        return jnp.where(self.theorem == _CONVEX, lost / stepper.count, 0)

    def coordinates(self, state: "CoordinateState") -> tuple[Vector, tuple[Array, ...]]:
        return state.x, tuple(own.u if own.copies is None else own.copies for own in state.duals)

    def state(self, coordinates: tuple[Vector, tuple[Array, ...]]) -> "CoordinateState":
        stepper, (x, duals) = self.stepper, coordinates
        variables = [
            (jnp.zeros_like(coupling.tau), own) if coupling.has_copies else (own, None)
            for coupling, own in zip(stepper.couplings, duals, strict=True)
        ]
        return stepper.state(ravel(x, stepper.problem.like), variables)

    def _bregman(self, state: "CoordinateState") -> Scalar:
        return bregman(self.stepper.problem.f, state.x, self.x)


def _forms(coupling: Coupling, duals: Duals, a: Flat, target: Flat, weight: Any) -> Array:
    """The terms B_ji K_ji a_i + weight B_ji^2 / (m_j tau_j), for B_ji = target_j - U_ji."""

    def term(e: Entry) -> Array:
        gap = read(target, e.row) - coupling.held(duals, e)
        square = weight * gap * gap * read(coupling.share / coupling.tau, e.row)
        square = jnp.where(read(coupling.counts, e.place), square, 0)
        return gap * e.value * read(a, e.column) + square

    return coupling.matrix.map(term)


def _usable_modulus(stepper: "CoordinatePrimalDualStepper", mu_h: Scalar) -> Scalar:
    """The largest mu <= mu_h whose load fits the room 1/gamma - beta. Own copies allow them all."""
    couplings, room = stepper.couplings, 1 / stepper.steps - stepper.beta
    if all(coupling.has_copies and coupling.sharing is None for coupling in couplings):
        return mu_h
    # The denominator is linear in pi, and 1 at pi = 1, so the least pi decides its sign.
    least = tree.smallest([jnp.where(c.counts, c.matrix.map(c.pi), 1) for c in couplings])

    def fits(mu: Scalar) -> Flag:
        def denominator(pi: Array) -> Array:
            return 2 - pi - 2 * mu * (1 - pi)

        def factor(pi: Array) -> Array:
            return (2 - pi) ** 2 / denominator(pi)

        load = total_load(couplings, stepper.partition, jnp.zeros_like(room), factor)
        return (denominator(least) > 0) & jnp.all(load <= room)

    def halve(_: Any, bounds: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bounds[0] + bounds[1]) / 2
        return tree.where(fits(middle), (middle, bounds[1]), (bounds[0], middle))

    low, _ = lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(mu_h), mu_h))
    return jnp.where(fits(mu_h), mu_h, low)
