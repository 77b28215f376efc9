"""Smooth plus piecewise linear-quadratic terms, as an interior-point method sees them."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._core import tree
from .._core.flat import flat
from .._core.sizes import energy, finite, full, inverted, typical
from .._core.types import Scalar, Vector
from ..problem import Problem, Structure, split_dual
from ._lagrangian import PerTerm
from ._pieces import Interior, Pieces, Rows, Sides
from ._splitting import Coupled, Scales, Splitting


class Barrier(eqx.Module, Pieces):
    """The terms of a `Structure`, with all their pieces in a row. A smooth term has none."""

    splitting: Splitting
    bounds: Sides
    center: Rows
    curvature: Rows
    counts: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, structure: Structure, keep: bool = True) -> "Barrier":
        """With `keep`, constant dense Hessians are formed now."""
        problem, terms, pieces = structure.problem, [], []
        keep &= problem.layout is None
        for term in structure.terms:
            # The Hessian of a piecewise loss sees few rows, and says little of the next step.
            own = () if term.function.is_quadratic else term.pieces or ()
            terms.append(
                Coupled.of(term.function, term.operator, problem.like, not own, True, keep)
            )
            pieces.append(own)
        none = jnp.zeros(0, problem.dtype)
        lower, upper, center, curvature = (
            jnp.concatenate([none, *(flat(piece[k]) for own in pieces for piece in own)])
            for k in range(4)
        )
        splitting = Splitting.of(terms, problem, factorize=True)
        return cls(splitting, jnp.stack([upper, lower]), center, curvature, tuple(map(len, pieces)))

    def spread(self, per_term: Sequence[Vector]) -> Rows:
        """Each term's vector, once for each of its pieces."""
        rows = (flat(own) for own, n in zip(per_term, self.counts, strict=True) for _ in range(n))
        return jnp.concatenate([self.center[:0], *rows])

    def gathered(self, rows: Rows, images: PerTerm) -> PerTerm:
        """The sum over each term's pieces, shaped like its image."""
        sums, start = [], 0
        for image, count in zip(images, self.counts, strict=True):
            size = tree.size(image)
            own = rows[start : start + count * size].reshape(count, size)
            sums.append(ravel_pytree(image)[1](jnp.sum(own, axis=0)))
            start += count * size
        return tuple(sums)

    def slopes(self, images: PerTerm, duals: Rows) -> PerTerm:
        """The gradient of each smooth term, and the multiplier of each other one."""
        parts = zip(self.splitting.terms, images, self.gathered(duals, images), strict=True)
        return tuple(t.function.grad(z) if t.is_smooth else u for t, z, u in parts)

    def duals(self, problem: Problem, x: Vector, u: Vector) -> Rows:
        """Each piece takes what it can of its term's multiplier; that of g is what is left."""
        of_g = finite(tree.scale(-1, tree.add(problem.f.grad(x), problem.K.adjoint(u))))
        left: dict[str | int, Vector] = {"g": of_g, **dict(enumerate(split_dual(problem, u)))}
        terms = Structure(problem).terms
        for term, count in zip(terms, self.counts, strict=True):
            if not count and term.place in left:
                slope = term.inner.adjoint(term.function.grad(term.operator(x)))
                left[term.place] = tree.subtract(left[term.place], finite(slope))
        duals, start = [self.center[:0]], 0
        for term, count in zip(terms, self.counts, strict=True):
            is_known = term.place in left and term.inner.matrix_kind == "identity"
            wanted = flat(left[term.place] if is_known else tree.zeros(term.image))
            for _ in range(count):
                upper, lower = self.bounds[:, start : start + len(wanted)]
                duals.append(jnp.clip(wanted, lower, upper))
                wanted, start = wanted - duals[-1], start + len(wanted)
        return jnp.concatenate(duals)

    def scales(self, x: Vector, duals: Rows) -> Scales:
        """The scales, which at a cold start come from the bounds and the centers."""
        splitting, images = self.splitting, self.splitting.images(x)
        widths = finite(self.bounds[0] - self.bounds[1]) / 2
        slopes = self.slopes(images, jnp.maximum(abs(duals), widths))
        rows = self.steps([term.row_steps(splitting.columns) for term in splitting.terms], images)
        return splitting.scales(x, slopes, tree.size(x) * typical(rows * self.center**2))

    def steps(self, per_term: Sequence[Vector], images: PerTerm) -> Rows:
        """`spread`, for steps that may be shared."""
        return self.spread([full(*pair) for pair in zip(per_term, images, strict=True)])

    def start(
        self,
        x: Vector,
        duals: Rows,
        scales: Scales,
        least: Scalar | float = 0.0,
        factor: Scalar | float = 1.0,
    ) -> Interior:
        """A point near x and these duals, `factor` times as far inside as their residuals ask."""
        images = self.splitting.images(x)
        z, sigma = self.spread(images), self.steps(scales.steps, images)
        offset = z - self.center - self.curvature * duals
        sigma = sigma / (1 + sigma * self.curvature)
        ahead = duals + sigma * offset
        gradient = finite(self.splitting.gradient(self.slopes(images, duals)))
        error = energy(inverted(scales.curvature), gradient)
        error += jnp.sum(abs((self.clipped(ahead) - duals) * offset))
        error /= max(len(duals), 1)
        mu = factor * self.depth(error, self.size(x, duals, scales), least)
        return self.inside(x, duals, ahead, sigma, mu)

    def size(self, x: Vector, duals: Rows, scales: Scales) -> Scalar:
        """The mean energy of an entry of x or u: the scale of a product of slack and multiplier."""
        sigma = self.steps(scales.steps, self.splitting.images(x))
        total = energy(scales.curvature, x) + jnp.sum(duals**2 / sigma)
        return total / (tree.size(x) + len(duals))
