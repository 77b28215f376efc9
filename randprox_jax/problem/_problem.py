"""The problem min f(x) + g(x) + h(Kx)."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._core import dtypes, tree
from .._core.checks import shown
from .._core.modules import Module
from .._core.shapes import Space, describe, like_of, same_shapes
from .._core.types import Like, Numbers, Scalar, Vector
from ..functions import Function, SeparableSum, Smooth, Zero
from ..operators import Identity, Operator, Stack, as_operator
from ._spaces import RealDomain, find_spaces, suggested_shapes


class Problem(Module):
    """Minimize f(x) + g(x) + h(Kx), for convex f, g and h and linear K.

    All numbers are brought to one precision: that of `like` if it states one, else that of the
    data. Python numbers and integer arrays follow the rest.

    Args:
        f: a smooth function, used through its gradient. A bare callable means `Smooth(callable)`.
        g: a function whose prox is taken at every step.
        h: a function whose prox is skipped, sampled or compressed. A tuple means the sum of
            h_i(K_i x).
        K: an operator or a matrix, or a tuple of them; the identity by default.
        like: an example of x, or its shape. Needed only when no term tells it.

    Examples:
        >>> f, K = fn.SquaredNorm(center=[0.0, 1.0, 5.0]), op.Difference(3)
        >>> problem = rp.Problem(f=f, h=fn.L1Norm(0.5), K=K)
        >>> print(problem.objective(np.array([0.0, 1.0, 5.0])))
        2.5
    """

    f: Function
    g: Function
    h: Function
    K: Operator
    _spaces: tuple[Space, Space] | None = eqx.field(static=True, repr=False)
    # What `solve` has found out about the nonzeros of the Newton system.
    layout: Any = eqx.field(default=None, repr=False, kw_only=True)

    def __init__(
        self,
        f: Function | Callable[[Vector], Scalar] | None = None,
        g: Function | None = None,
        h: Function | Sequence[Function] | None = None,
        K: Any = None,
        like: Any = None,
    ):
        terms = (_smooth_term(f), _proximable_term("g", g), *_composite_term(h, K))
        self.layout = None
        stated = None if like is None else like_of(like)
        shapes = suggested_shapes(*terms) if stated is None else {"like": stated}
        if not shapes:
            self.f, self.g, self.h, self.K = terms
            self._spaces = None
            return
        follows_data = stated is None or dtypes.is_weak(stated)
        dtype = dtypes.precision((terms, shapes) if follows_data else stated)
        self.f, self.g, self.h, self.K = terms = dtypes.with_precision(terms, dtype)
        x, u, needs_real_part = find_spaces(terms, shapes, dtype, follows_data)
        self._spaces = (x, u)
        if needs_real_part:
            self.K = RealDomain(self.K)

    def objective(self, x: Numbers) -> Scalar:
        """f(x) + g(x) + h(Kx); `inf` where a constraint is violated."""
        x = dtypes.as_inexact(x)
        return self.f(x) + self.g(x) + self.h(self.K(x))

    @property
    def like(self) -> Like:
        """The structure, shapes and dtypes of x."""
        return self._known_spaces()[0].like

    @property
    def dual_like(self) -> Like:
        """The structure, shapes and dtypes of Kx and u."""
        return self._known_spaces()[1].like

    @property
    def dtype(self) -> np.dtype:
        """The real dtype in which the problem is solved."""
        return dtypes.precision(self.like)

    def has(self, term: str) -> bool:
        """Whether the term "f", "g" or "h" is present."""
        return not isinstance(getattr(self, term), Zero)

    def factorized(self) -> "Problem":
        """The same problem, with the factorizations that its proxes need made once."""
        factorized = (self.g.factorized(), self.h.factorized())
        return eqx.tree_at(lambda problem: (problem.g, problem.h), self, factorized)

    def with_layout(self, layout: Any) -> "Problem":
        return eqx.tree_at(lambda own: own.layout, self, layout, is_leaf=lambda node: node is None)

    def shaped_by(self, x: Numbers | None) -> "Problem":
        """The problem, with the shape of this x if it had none."""
        if self._spaces is not None or x is None:
            return self
        like = like_of(dtypes.as_inexact(x))
        return Problem(self.f, self.g, self.h, self.K, like)

    def start(self, x0: Numbers | None = None, u0: Numbers | None = None) -> tuple[Vector, Vector]:
        """x0 and u0, checked and in the problem's dtypes; zero where absent."""
        return _point("x0", x0, "x", self.like), _point("u0", u0, "Kx", self.dual_like)

    def _known_spaces(self) -> tuple[Space, Space]:
        if self._spaces is None:
            raise ValueError(
                "No term tells the shape of x. Pass `like=` to Problem: an example of x or a shape."
            )
        return self._spaces


def _point(name: str, value: Numbers | None, space: str, like: Like) -> Vector:
    if value is None:
        return tree.zeros(like)
    value = dtypes.as_inexact(value)
    if not same_shapes(value, like):
        raise ValueError(f"{name} has shape {describe(value)}, but {space} has {describe(like)}")
    if dtypes.is_complex(value) and not dtypes.is_complex(like):
        raise ValueError(f"{name} is complex, but {space} is real. Give Problem a complex `like`.")
    return tree.conform(value, like)


def _smooth_term(f: Any) -> Function:
    if f is None:
        return Zero()
    if isinstance(f, type | Operator) or not callable(f):
        raise TypeError(f"f must be a smooth function or a callable, got {shown(f)}")
    f = f if isinstance(f, Function) else Smooth(f)
    if not f.is_smooth:
        raise ValueError(f"f must be smooth, got {type(f).__name__}. Pass it as g or h instead.")
    return f


def _proximable_term(name: str, term: Any) -> Function:
    if term is None:
        return Zero()
    if not isinstance(term, Function):
        advice = ""
        if isinstance(term, tuple | list):
            advice = ". Only h can be a tuple of terms"
        elif callable(term) and not isinstance(term, type):
            advice = ". Pass a smooth callable as f; for a prox of your own, subclass `Function`"
        raise TypeError(f"{name} must be a function from `rp.functions`, got {shown(term)}{advice}")
    if not term.has_prox:
        advice = "Pass it as f" if term.is_smooth else "Split it into a tuple of terms h with K"
        raise ValueError(f"{name} needs a prox, and this {type(term).__name__} has none. {advice}.")
    return term


def _composite_term(h: Any, K: Any) -> tuple[Function, Operator]:
    if h is None and K is not None:
        raise ValueError("K was given without h, the function that it feeds")
    if not isinstance(h, tuple | list):
        return _proximable_term("h", h), _operator(K)
    parts = K.operators if isinstance(K, Stack) else (None,) * len(h) if K is None else K
    if not isinstance(parts, tuple | list) or len(parts) != len(h):
        came = len(parts) if isinstance(parts, tuple | list) else f"one {type(K).__name__}"
        raise ValueError(f"h has {len(h)} terms, so K must be a tuple of {len(h)}, got {came}")
    if not h:
        return Zero(), Identity()
    terms = tuple(_proximable_term(f"h[{i}]", term) for i, term in enumerate(h))
    return SeparableSum(terms), _operator(tuple(parts))


def _operator(K: Any) -> Operator:
    if isinstance(K, tuple):
        return Stack(map(_operator, K))
    try:
        return Identity() if K is None else as_operator(K)
    except (TypeError, ValueError) as error:
        raise type(error)(f"K: {error}") from None
