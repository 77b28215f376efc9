"""h(Kx) as a sum over lists of rows, each of which takes the prox of its h_j(K_j x)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core import dtypes, tree
from ..._core.checks import Requirement
from ..._core.derivatives import differentiated_as
from ..._core.types import Index, Indices, Like, Scalar, Step, Vector
from ..._core.xla.batching import when
from ..._core.xla.tables import entry
from ...functions import Point
from ...operators import Dense, Sparse, Stack
from ...problem import Problem
from .._base import Conditions
from .._coordinate._columns import SparseColumns
from .._coordinate._flat import Flat, ravel, read, unravel
from .._coordinate._pieces import Groups, Piece, Separable, as_piece, parts
from .._coordinate._rows import dense_matrix
from .._partition import IndexLists, Partition, SizeClass
from ._composite import Gram, diagonal_steps, dual_prox
from ._normals import is_affine

PerBlock = Float[Array, " blocks"]


class _Like(NamedTuple):
    """Blocks of like size, with each K_j K_j' and what solves with it: steps, or its inverse."""

    members: SizeClass
    grams: Float[Array, "blocks width width"]
    solvers: Array


class RowBlocks(eqx.Module):
    """The blocks that lists of rows of the raveled Kx make. It stands in for `Blocks`.

    Attributes:
        matrix: K, on the raveled x.
        pieces: those of h*.
        places: for each block, the number of its class and its own number in there.
        bounds: each |K_j|^2. A block with K_j = 0 is given the least of the others.
    """

    problem: Problem
    matrix: Dense | Sparse
    partition: Partition
    pieces: tuple[Piece, ...]
    classes: tuple[_Like, ...]
    places: Indices
    bounds: PerBlock

    @classmethod
    def of(cls, problem: Problem, lists: IndexLists) -> tuple["RowBlocks", Conditions]:
        """The blocks, and the conditions for h to be a sum over them."""
        matrix, pieces = _matrix(problem), _pieces(problem)
        partition = Partition.of(lists, matrix.shape[0], "Kx")
        sizes = list(partition.size_classes())
        places = jnp.zeros((partition.count, 2), jnp.int32)
        bounds, classes = jnp.zeros(partition.count, problem.dtype), []
        for number, (own, grams) in enumerate(
            zip(sizes, _grams(matrix, partition, sizes), strict=True)
        ):
            if is_affine(problem.h, (Point,)):
                solvers = jax.vmap(lambda gram: Gram.of(gram).inverse())(grams)
            else:
                together = jax.vmap(partial(_in_one_group, pieces))(own.indices, own.present)
                solvers = jax.vmap(diagonal_steps)(grams, together)
            classes.append(_Like(own, grams, solvers))
            slots = jnp.arange(len(grams), dtype=jnp.int32)
            places = places.at[own.blocks].set(jnp.stack([jnp.full_like(slots, number), slots], 1))
            bounds = bounds.at[own.blocks].set(jnp.linalg.eigvalsh(lax.stop_gradient(grams))[:, -1])
        blocks = cls(problem, matrix, partition, pieces, tuple(classes), places, usable(bounds))
        return blocks, tuple(_holds_groups(p, partition) for p in pieces if isinstance(p, Groups))

    @property
    def count(self) -> int:
        """The number of blocks."""
        return self.partition.count

    @property
    def like(self) -> Like:
        """The structure, shapes and dtypes of Kx."""
        return self.problem.dual_like

    def spread(self, values: Float[Array, "*blocks"]) -> Step:
        """One number per block, at each of its rows."""
        return unravel(values[self.partition.labels], self.like) if jnp.ndim(values) else values

    def renewed(self, block: Index, old: Flat, image: Flat, step: Scalar) -> Flat:
        """The u_j for which z - step K_j'(u_j - old) is the prox at z + step K_j' old.

        The image is K_j z. Like the others here, it is padded with zeros to the largest block.
        """
        number, slot = entry(self.places, block)

        def solve(own: _Like, new: Flat) -> Flat:
            (_, rows, present), gram, solver = jax.tree.map(lambda a: entry(a, slot), own)
            center, y = old[: len(rows)], image[: len(rows)]
            prox = partial(_prox, self.pieces, rows, present)
            if solver.ndim == 2:
                # For K_j x = b_j, this prox subtracts b_j.
                residual = prox(y, jnp.ones_like(y))
                return new.at[: len(rows)].set(center + _solve(gram, solver, residual) / step)
            return new.at[: len(rows)].set(dual_prox(prox, step * gram, solver / step, center, y))

        if len(self.classes) == 1:
            return solve(self.classes[0], old)
        new = old
        for index, own in enumerate(self.classes):
            new = when(number == index, partial(solve, own), new)
        return new

    def frame(self, x: Vector) -> Vector:
        """Kx, with each block turned into a tight frame of the same norm and row space."""
        image = self.matrix(ravel(x, self.problem.like))

        def whitened(gram: Array, y: Array) -> Array:
            own = Gram.of(gram)
            return Dense(own.power(-0.5))(y / own.lengths)

        whole = jnp.zeros_like(image)
        for (_, rows, present), grams, _ in self.classes:
            found = jax.vmap(whitened)(grams, jnp.where(present, image[rows], 0))
            whole = whole.at[rows].add(jnp.where(present, found, 0))
        return tree.scale(self.spread(jnp.sqrt(self.bounds)), unravel(whole, self.like))

    def squares(self, u: Vector) -> PerBlock:
        """Each |K_j'u_j|^2 / |K_j|^2: the squared norm of the multiplier of that frame."""
        u, squares = ravel(u, self.like), jnp.zeros_like(self.bounds)
        for (blocks, rows, _), grams, _ in self.classes:
            found = jnp.einsum("bi,bij,bj->b", u[rows], grams, u[rows], precision="highest")
            squares = squares.at[blocks].set(found)
        return squares / self.bounds

    def conjugate_convexities(self) -> PerBlock:
        """1 over the smoothness of each h_j."""

        def of_rows(piece: Piece) -> Array:
            rows, dtype = jnp.arange(len(piece.span)), self.bounds.dtype
            if not isinstance(piece, Separable):
                return jnp.zeros(len(rows), dtype)
            return jax.vmap(lambda row: jnp.asarray(piece.at(row).strong_convexity, dtype))(rows)

        moduli = jnp.concatenate([of_rows(piece) for piece in self.pieces])
        return jax.ops.segment_min(moduli, self.partition.labels, self.count)


def usable(bounds: Float[Array, "*blocks"]) -> Float[Array, "*blocks"]:
    """Squared norms of blocks, with the least of the others in place of each 0."""
    least = jnp.min(jnp.where(bounds > 0, bounds, jnp.inf))
    return jnp.where(bounds == 0, jnp.where(least < jnp.inf, least, 1), bounds)


def _solve(gram: Array, inverse: Array, residual: Array) -> Array:
    """G^-1 residual. The inverse is a constant, so a term of 0 carries the derivative in G."""
    found = Dense(inverse)(residual)
    return differentiated_as(_with_drift, lambda found, *_: found)(found, gram, inverse)


def _with_drift(found: Array, gram: Array, inverse: Array) -> Array:
    return found - Dense(inverse)(Dense(gram - lax.stop_gradient(gram))(found))


def _matrix(problem: Problem) -> Dense | Sparse:
    K, like = problem.K, problem.like
    if dtypes.is_complex((problem, like)) or not (problem.has("h") and K.has_entries):
        raise ValueError(
            "blocks are lists of rows of K, so SDM needs a real problem with h, and a K that lists "
            "its entries, such as a matrix"
        )
    dense = [dense_matrix(own) for own in (K.operators if isinstance(K, Stack) else [K])]
    if all(own is not None and own.shape[1] == tree.size(like) for own in dense):
        return K if isinstance(K, Dense) else Dense(jnp.concatenate(dense))  # type: ignore[arg-type]
    return dtypes.with_precision(K.as_sparse(like), problem.dtype)


def _pieces(problem: Problem) -> tuple[Piece, ...]:
    found = list(parts(problem.h, problem.dual_like))
    pieces = tuple(as_piece(*part, conjugate=True) for part in found)
    for piece, (function, *_) in zip(pieces, found, strict=True):
        if not isinstance(piece, Separable | Groups):
            raise ValueError(
                "With blocks, h must be a sum over entries or over the groups of a norm, got "
                f"{type(function).__name__}. Leave out blocks, and pass h as a tuple of terms."
            )
    return pieces


def _grams(matrix: Dense | Sparse, partition: Partition, sizes: list[SizeClass]) -> list[Array]:
    if isinstance(matrix, Dense):
        blocks = [jnp.where(own.present[..., None], matrix.matrix[own.indices], 0) for own in sizes]
        return [jnp.einsum("bid,bjd->bij", own, own, precision="highest") for own in blocks]
    values, places = matrix.values, (matrix.column_indices, matrix.row_indices, matrix.row_starts)
    transposed = SparseColumns(values, *places, matrix.shape[1])
    apply = transposed.block_gram(transposed.leaders(partition.labels), jnp.ones_like(values))
    return partition.matrices(apply, sizes, values.dtype)


def _holds_groups(piece: Groups, partition: Partition) -> Requirement:
    blocks = piece.part(partition.labels)
    first = piece.pooled(blocks, jax.ops.segment_min)
    message = "Each group of h must lie within one of the blocks, but one meets blocks {} and {}"
    return Requirement(blocks == first, message, first, blocks)


def _in_one_group(pieces: Sequence[Piece], rows: Indices, present: Array) -> Bool[Array, "n n"]:
    together = jnp.eye(len(rows), dtype=bool)
    for piece in pieces:
        if isinstance(piece, Groups):
            own, inside = piece.locate(rows)
            labels, inside = read(piece.labels, own), inside & present
            together |= (labels[:, None] == labels[None]) & inside[:, None] & inside[None]
    return together


def _prox(pieces: Sequence[Piece], rows: Indices, present: Array, v: Flat, steps: Flat) -> Flat:
    """The prox of h* on these rows."""
    new = jnp.zeros_like(v)
    for piece in pieces:
        own, inside = piece.locate(rows)
        if isinstance(piece, Separable):
            found = piece.at(own).prox(v, steps)
        else:
            assert isinstance(piece, Groups)
            squares = jnp.sum(jnp.where(_in_one_group([piece], rows, present), v[None] ** 2, 0), 1)
            found = piece.entry_prox(read(piece.labels, own), v, steps, squares)
        new = jnp.where(inside & present, found, new)
    return new
