"""Several operators applied to one point."""

import itertools
from collections.abc import Iterable
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core import tree
from .._core.checks import Requirement
from .._core.dtypes import as_optional_inexact
from .._core.shapes import describe, same_shapes
from .._core.types import Constant, Indices, Like, Vector
from ._algebra import combine_weights, if_known
from ._base import Diagonalization, Operator
from ._convert import as_operator
from ._linalg._entries import Entries, Widths, summed
from ._linalg._spectrum import Spectrum, transform_spectrum
from ._shapes import most_detailed, require_parts
from ._stated import norm_requirements, stated_spectrum


class Stack(Operator):
    """x -> (K_1 x, ..., K_n x), a tuple."""

    operators: tuple[Operator, ...]
    stated_norm: Float[Array, ""] | None

    def __init__(self, operators: Iterable[Any], *, norm: ArrayLike | None = None):
        self.operators = tuple(map(as_operator, operators))
        self.stated_norm = as_optional_inexact(norm)
        if not self.operators:
            raise ValueError("Stack needs at least one operator, got none")

    def requirements(self) -> Iterable[Requirement]:
        return () if self.stated_norm is None else norm_requirements(self.stated_norm)

    def __call__(self, x: Vector) -> tuple[Vector, ...]:
        return tuple(operator(x) for operator in self.operators)

    def adjoint(self, u: tuple[Vector, ...]) -> Vector:
        require_parts(self, u, len(self.operators))
        parts = tuple(K.adjoint(part) for K, part in zip(self.operators, u, strict=True))
        if not all(same_shapes(part, parts[0]) for part in parts):
            raise ValueError(f"The operators of a Stack must share one x, got {describe(parts)}")
        return reduce(tree.add, parts)

    def domain(self, output: Like | None = None) -> Like | None:
        parts = output if isinstance(output, tuple) else (None,) * len(self.operators)
        return most_detailed(K.domain(part) for K, part in zip(self.operators, parts, strict=False))

    def with_norm(self, value: ArrayLike) -> "Stack":
        return Stack(self.operators, norm=value)

    def norm(self) -> Float[Array, ""]:
        return super().norm() if self.stated_norm is None else self.stated_norm

    def _split(self) -> tuple[list[Operator], list[Operator]]:
        """The operators that only shift the eigenvalues of K'K, and the others."""
        shifting = [K for K in self.operators if K.isometry_bound is not None]
        return shifting, [K for K in self.operators if K.isometry_bound is None]

    def exact_spectrum(self) -> Spectrum | None:
        if self.stated_norm is not None:
            return stated_spectrum(self.stated_norm, Stack(self.operators).exact_spectrum())
        if len(self._split()[1]) <= 1:
            return if_known(_stacked, *(K.exact_spectrum() for K in self.operators))
        if (form := if_known(self.diagonalization, self.domain())) is None:
            return None
        bounds = transform_spectrum(form.eigenvalues)
        return Spectrum(bounds.largest, bounds.smallest_input, 0.0, bounds.smallest_positive)

    def spectrum(self) -> Spectrum:
        if (exact := self.exact_spectrum()) is not None:
            return exact
        shifting, others = self._split()
        if len(others) <= 1 or self.domain() is None:
            return _stacked(*(K.spectrum() for K in self.operators))
        if shifting and (rest := Stack(others)).domain() is not None:
            return _stacked(rest.spectrum(), *(K.spectrum() for K in shifting))
        estimate = super().spectrum()
        known = (bounds for K in others if (bounds := K.exact_spectrum()) is not None)
        floor = sum(bounds.smallest_input for bounds in known)
        return Spectrum(
            estimate.largest,
            jnp.maximum(estimate.smallest_input, floor),
            estimate.smallest_output,
            jnp.maximum(estimate.smallest_positive, floor),
        )

    @property
    def frame_bound(self) -> Constant | None:
        return self.operators[0].frame_bound if len(self.operators) == 1 else None

    @property
    def isometry_bound(self) -> Constant | None:
        return if_known(lambda *bounds: sum(bounds), *(K.isometry_bound for K in self.operators))

    def diagonalization(self, like: Like) -> Diagonalization | None:
        shifting, others = self._split()
        forms = [form for K in others + shifting if (form := K.diagonalization(like))]
        bases = [form.basis for form in forms[: len(others)]]
        if len(forms) < len(self.operators) or not all(map(_are_equal, bases, bases[1:])):
            return None
        eigenvalues = (form.eigenvalues for form in forms)
        return Diagonalization(
            forms[0].basis, reduce(lambda a, b: combine_weights(jnp.add, a, b), eigenvalues)
        )

    @property
    def has_rows(self) -> bool:
        return all(K.has_rows for K in self.operators)

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Stack(K.rows(indices, like) for K in self.operators)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        return reduce(jnp.add, (K.squared_row_norms(like) for K in self.operators))

    def add_adjoint(self, x: Vector, u: tuple[Vector, ...]) -> Vector:
        for operator, part in zip(self.operators, u, strict=True):
            x = operator.add_adjoint(x, part)
        return x

    @property
    def widths(self) -> Widths | None:
        def stack(*parts: Widths) -> Widths:
            return Widths(max(part.row for part in parts), sum(part.column for part in parts))

        return if_known(stack, *(K.widths for K in self.operators))

    def entries(self, like: Like) -> Entries:
        starts = itertools.accumulate(map(tree.size, self.image(like)), initial=0)
        parts = zip((K.entries(like) for K in self.operators), starts, strict=False)
        return summed(part._replace(rows=part.rows + start) for part, start in parts)


def _stacked(*parts: Spectrum) -> Spectrum:
    """Bounds for a sum of Gram matrices: tight if all but one are multiples of the identity."""
    if len(parts) == 1:
        return parts[0]
    smallest = sum(part.smallest_input for part in parts)
    return Spectrum(sum(part.largest for part in parts), smallest, 0.0, smallest)


def _are_equal(first: Operator, second: Operator) -> bool:
    return not jax.tree.leaves((first, second)) and eqx.tree_equal(first, second) is True
