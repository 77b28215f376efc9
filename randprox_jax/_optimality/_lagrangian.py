"""Semismooth Newton steps on the augmented Lagrangian.

    Phi(x) = smooth terms + sum of min over e of phi_i(K_i x - e) + <y_i, e> + sigma_i |e|^2 / 2

Its gradient is the sum of K_i' p_i, for p_i = prox_{sigma_i phi_i*}(y_i + sigma_i K_i x).
Its minimum is at most the optimum whatever the multipliers y_i, and equals it for optimal ones.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core import dtypes, tree
from .._core.derivatives import constant, symmetric_derivative, with_tangent_of
from .._core.numerics import safe_divide
from .._core.sizes import energy, finite, inverted
from .._core.types import Flag, Index, Scalar, Step, Vector
from ..functions import Function
from ..operators import Identity, Weights, weighted
from ..problem import Problem, join_dual, listed_terms, split_dual
from ._factors import Factor, Part
from ._line_search import line_search
from ._newton_system import NewtonSystem
from ._splitting import Coupled, Splitting

PerTerm: TypeAlias = tuple[Vector, ...]

# With a factor, so many steps of conjugate gradients find the eigenvalues below its shift.
REFINEMENTS = 24


class Products(NamedTuple):
    """Each K_i x, and the gradient of Phi: what a step needs of the operators at its start."""

    images: PerTerm
    gradient: Vector


class Move(NamedTuple):
    """One Newton step.

    Attributes:
        slopes: each p_i at the new x.
        surprise: their squared distance from what the matrix predicted, beyond rounding, as a
            share of their size. A step that crosses no kink has none.
        products: those at the new x, for the same multipliers.
        length: the share of the full step that was taken.
        decrement: what a full step would gain if Phi were quadratic.
        gain: about what the step has gained.
        left: the decrement at the new x, by the old matrix.
        residual: what the linear solve left, as a `NewtonSystem.size`; 0 if that is rounding.
        noise: the decrement that rounding alone can cause.
    """

    x: Vector
    slopes: PerTerm
    surprise: Scalar
    products: Products
    length: Scalar
    decrement: Scalar
    gain: Scalar
    left: Scalar
    residual: Scalar
    noise: Scalar
    factor: Factor | None
    is_singular: Flag


class Lagrangian(eqx.Module):
    """The terms are those of h, then g, then the summands of f. Smooth ones have no conjugate."""

    splitting: Splitting
    conjugates: tuple[Function | None, ...]
    terms_of_h: int = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, factorize: bool, keep: bool = True) -> "Lagrangian":
        """With `keep`, constant dense Hessians are formed now."""
        like, of_h = problem.like, listed_terms(problem)
        pairs = [*of_h, (problem.g, Identity()), *problem.f.as_summands(like)]
        keep &= problem.layout is None
        terms = [Coupled.of(phi, K, like, phi.is_smooth, factorize, keep) for phi, K in pairs]
        conjugates = (None if t.is_smooth else t.function.conjugate().factorized() for t in terms)
        return cls(Splitting.of(terms, problem, factorize), tuple(conjugates), len(of_h))

    @property
    def kinked(self) -> list[int]:
        """The numbers of the terms that are not smooth."""
        return [i for i, conjugate in enumerate(self.conjugates) if conjugate is not None]

    def multipliers(
        self, problem: Problem, x: Vector, u: Vector, v: Vector | None = None
    ) -> PerTerm:
        """One for each term, from the user's u. That of g is what the others and v leave."""
        terms, at = self.splitting.terms, self.terms_of_h
        given = split_dual(problem, u)
        found = [
            term.function.grad(term.image(x)) if term.is_smooth else (*given, tree.zeros(x))[i]
            for i, term in enumerate(terms)
        ]
        if not terms[at].is_smooth:
            gradient = self.splitting.gradient(found)
            found[at] = tree.scale(-1, finite(gradient if v is None else tree.add(gradient, v)))
        return tuple(found)

    def dual(self, problem: Problem, parts: PerTerm, absent: Vector) -> Vector:
        """The parts that belong to h, in the form of the user's u."""
        return join_dual(problem, parts[: self.terms_of_h], absent)

    def slopes(self, images: PerTerm, anchors: PerTerm, sigmas: Sequence[Step]) -> PerTerm:
        """Each p_i, for the multipliers `anchors`."""
        return tuple(
            self._slope(i, *own) for i, own in enumerate(zip(images, anchors, sigmas, strict=True))
        )

    def _slope(self, i: int, image: Vector, anchor: Vector, sigma: Step) -> Vector:
        if (conjugate := self.conjugates[i]) is None:
            return self.splitting.terms[i].function.grad(image)
        return conjugate.prox(tree.add_scaled(anchor, sigma, image), sigma)

    def products(self, x: Vector, anchors: PerTerm, sigmas: Sequence[Step]) -> Products:
        images = self.splitting.images(x)
        return Products(images, self.splitting.gradient(self.slopes(images, anchors, sigmas)))

    def distance(self, slopes: PerTerm, anchors: PerTerm, sigmas: Sequence[Step]) -> Scalar:
        """The sum of |p_i - y_i|^2 / sigma_i over the terms that are not smooth."""
        own = (
            energy(inverted(sigmas[i]), tree.subtract(slopes[i], anchors[i])) for i in self.kinked
        )
        return sum(own, jnp.zeros((), dtypes.precision(slopes)))

    def _linearized(
        self, images: PerTerm, anchors: PerTerm, sigmas: Sequence[Step]
    ) -> dict[int, Part]:
        parts = {}
        for i in self.kinked:
            term, image = self.splitting.terms[i], images[i]
            _, weights = symmetric_derivative(
                lambda z, i=i: self._slope(i, z, anchors[i], sigmas[i]),  # type: ignore[misc]
                tree.conform(image, anchors[i]),
            )
            if term.function.is_separable and not dtypes.is_complex(anchors[i]):
                weights = weights(jax.tree.map(jnp.ones_like, image))
            parts[i] = Part(term.coupling, weights)
        return parts

    def system(
        self, images: PerTerm, anchors: PerTerm, sigmas: Sequence[Step], damping: Vector
    ) -> tuple[NewtonSystem, dict[int, Part]]:
        """The generalized Hessian of Phi, and the parts of the terms that are not smooth."""
        kinked = self._linearized(images, anchors, sigmas)
        parts = [*self.splitting.hessians(images), *kinked.values()]
        return self.splitting.system(parts, damping), kinked

    def newton_step(
        self,
        x: Vector,
        anchors: PerTerm,
        sigmas: Sequence[Step],
        damping: Vector,
        enough: Scalar | float = 0.0,
        steps: Index | int = REFINEMENTS,
        tilt: Vector | None = None,
        is_rough: Flag | None = None,
        known: Products | None = None,
    ) -> Move:
        """A step on Phi + <tilt, x>. Its linear solve ends at `enough`, or after `steps`.

        If it `is_rough`, a sound factor is taken at its word.
        """
        splitting, epsilon, fixed = self.splitting, dtypes.epsilon(x), constant(self)

        def gradient_of(slopes: PerTerm) -> Vector:
            gradient = splitting.gradient(slopes)
            return gradient if tilt is None else tree.add(gradient, tilt)

        images = splitting.images(x) if known is None else known.images
        slopes = self.slopes(images, anchors, sigmas)
        gradient = gradient_of(slopes) if known is None else known.gradient
        at = constant((images, anchors, sigmas))
        system, kinked = fixed.system(*at, constant(damping))
        squares = fixed.splitting.gradient_squares(constant(slopes))
        rounding = epsilon**2 * tree.total(tree.divide(squares, system.diagonal))
        share = epsilon**0.8 if splitting.factorize else 0.0
        if is_rough is not None:
            steps = jnp.where(is_rough := is_rough & system.has_sound_factor, 0, steps)
        answer = system.solve(constant(gradient), share, jnp.maximum(rounding, enough), steps)
        rough = system.precondition(gradient)
        solved = answer.x if is_rough is None else tree.where(is_rough, constant(rough), answer.x)
        direction = tree.scale(-1, with_tangent_of(rough, solved))
        moves = splitting.images(direction)

        first = constant(tree.inner(gradient, direction))
        held = [energy_of(part.weights, at[0][i]) for i, part in kinked.items()]
        of_slopes = sum(held, 0 * first) * epsilon**2
        noise = of_slopes + energy(system.diagonal, constant(x)) * epsilon**2 + rounding
        length, gain = line_search(
            lambda t: first + fixed._rise(t, *at, *constant((slopes, moves))),
            first,
            2 * jnp.sqrt(noise) * jnp.sqrt(abs(first)),
        )
        images = tree.add_scaled(images, length, moves)
        reached = self.slopes(images, anchors, sigmas)
        products = Products(images, gradient_of(reached))
        gradient = constant(products.gradient)

        # sigma multiplies the rounding of Kx. The linearized slopes are free of that.
        linear = tuple(
            tree.add_scaled(slopes[i], length, weighted(kinked[i].weights, moves[i]))
            if i in kinked
            else own
            for i, own in enumerate(reached)
        )
        size = self.distance(reached, tree.zeros(reached), sigmas)
        surprise = self.distance(reached, linear, sigmas) - 16 * (of_slopes + epsilon**2 * size)
        return Move(
            x=tree.add_scaled(x, length, direction),
            slopes=tree.where(surprise <= 0, linear, reached),
            surprise=constant(safe_divide(surprise, size)),
            products=products,
            length=length,
            decrement=-first / 2,
            gain=gain,
            left=tree.inner(gradient, system.precondition(gradient)) / 2,
            residual=jnp.where(answer.residual > rounding, answer.residual, 0),
            noise=noise,
            factor=system.factor,
            is_singular=system.is_singular() if splitting.factorize else jnp.array(False),
        )

    def _rise(
        self,
        t: Scalar,
        images: PerTerm,
        anchors: PerTerm,
        sigmas: Sequence[Step],
        slopes: PerTerm,
        moves: PerTerm,
    ) -> Scalar:
        """How much the slope of Phi along a direction has risen at t; NaN outside its domain."""
        images = tree.add_scaled(images, t, moves)
        rise = tree.inner(tree.subtract(self.slopes(images, anchors, sigmas), slopes), moves)
        return jnp.where(self.splitting.is_inside(images), rise, jnp.nan)


def energy_of(weights: Weights, z: Vector) -> Scalar:
    """<z, Dz>."""
    return abs(tree.inner(z, weighted(weights, z)))
