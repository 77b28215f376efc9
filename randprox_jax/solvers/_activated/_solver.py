"""The description of randomly activated Douglas-Rachford splitting."""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..._core.callables import as_pytree_callable
from ..._core.checks import Requirement, positive, probability, require_count, require_scalar
from ..._core.dtypes import as_inexact, as_optional_inexact, with_precision
from ..._core.numerics import safe_divide
from ..._core.shapes import describe
from ..._core.types import Index, Scalar
from ..._core.xla.staging import staged
from ...functions import Function
from ...operators import Identity
from ...problem import Blocks, Problem
from .._base import Solver
from .._randprox._guarantee import sums_terms
from ._draws import Layout
from ._frameworks import Anchored, Averaged, Copies, Framework, Graph
from ._kernel import ActivatedStepper, Relaxation
from ._system import System
from ._systematic import Systematic
from ._terms import all_terms, functions_of_x

# Probabilities may miss their sum by this share, as when written with a few digits.
_SUM_SLACK = 1e-3
# The steps at which a relaxation that varies is checked: the first thousand, and then ever fewer.
_CHECKED_STEPS = np.concatenate([np.arange(1000), np.geomspace(1000, 2**31 - 1, 1000).astype(int)])


class ActivatedDouglasRachford(Solver):
    """Douglas-Rachford splitting between a subspace and the terms, on a few random blocks a step.

        q_i = block i of the projection of z on the subspace
        z_i <- z_i + relaxation (prox_{gamma h_i}(2 q_i - z_i) - q_i)      for each active i

    It converges for every gamma > 0, whatever the norm of K. There is no gradient step: f enters
    through its prox, together with g if their sum has one, and else as a block of its own.

    Steps on single rows suit a CPU, or a large batch.

    Args:
        framework: the subspace. 3 has the smallest state, and solves with I + K'K at every step.
            1 solves only when one more block is drawn. 2 adds a block for each coupling.
        size: the number of blocks that are active in a step, or None for all.
        gamma: the step of every prox. By default 1 / sqrt(mu L), from the constants of f + g or
            else of h; 1/mu or 1/L if only one is known, and 1 if none is.
        relaxation: a number between 0 and 2; or a function of the step number, such as an Optax
            schedule, whose values stay in a closed interval between them.
        coupling: how Framework 2 ties the copies x_k together: "anchor" for x_k = K_k x_0, or
            "mean" for x_k = mean(x), which needs every K_k to be the identity.
        probabilities: the chance that each block is active, with a sum of `size`; by default all
            are equal. The order is f + g (or g, then f), the blocks of h, and then the solve of
            Framework 1 or the couplings of Framework 2.
    """

    framework: int = eqx.field(static=True)
    size: int | None = eqx.field(static=True)
    gamma: Scalar | None
    relaxation: Relaxation
    coupling: str = eqx.field(static=True)
    probabilities: Float[Array, " blocks"] | None

    def __init__(
        self,
        framework: Literal[1, 2, 3] = 3,
        *,
        size: int | None = 1,
        gamma: ArrayLike | None = None,
        relaxation: ArrayLike | Callable[[Index], ArrayLike] = 1.9,
        coupling: Literal["anchor", "mean"] = "anchor",
        probabilities: ArrayLike | Sequence[float] | None = None,
    ):
        self.framework = require_count("framework", framework)
        if framework > 3:
            raise ValueError(f"framework must be 1, 2 or 3, got {framework}")
        if coupling not in ("anchor", "mean"):
            raise ValueError(f'coupling must be "anchor" or "mean", got {coupling!r}')
        if coupling == "mean" and framework != 2:
            raise ValueError(f'coupling="mean" belongs to framework 2, got framework {framework}')
        self.size = None if size is None else require_count("size", size)
        self.gamma, self.coupling = as_optional_inexact(gamma), coupling
        if callable(relaxation):
            self.relaxation = as_pytree_callable(relaxation)
            require_scalar("relaxation at step 0", relaxation(jnp.zeros((), int)))
        else:
            self.relaxation = as_inexact(relaxation)
            require_scalar("relaxation", self.relaxation)
        self.probabilities = None if probabilities is None else _as_vector(probabilities, size)
        if self.gamma is not None:
            require_scalar("gamma", self.gamma)

    def requirements(self) -> Iterator[Requirement]:
        yield from positive("gamma", self.gamma)
        if self.probabilities is not None:
            yield from probability("probabilities", self.probabilities)
            total, size = self.probabilities.sum(), self.size or 1
            message = f"probabilities must have a sum of size = {size}, got {{}}"
            yield Requirement(abs(total - size) <= _SUM_SLACK * size, message, total)
        if not callable(self.relaxation):
            is_inside = (self.relaxation > 0) & (self.relaxation < 2)
            yield Requirement(is_inside, "relaxation must lie in (0, 2), got {}", self.relaxation)

    @staged
    def bind(self, problem: Problem) -> ActivatedStepper:
        self = with_precision(self, problem.dtype)
        problem = problem.factorized()
        functions = functions_of_x(problem)
        # A mean is taken over copies of the whole of x, so its entries are no blocks.
        by_rows = self.coupling != "mean" or not isinstance(problem.K, Identity)
        terms = all_terms(problem, functions, by_rows)
        framework = self._framework(problem, len(functions), sum(t.rows or 1 for t in terms))
        rows = tuple(terms[slot.term].rows for slot in framework.slots(len(terms)))
        count = Layout(rows, self.framework == 1, 1).count
        if self.size is not None and self.size > count:
            raise ValueError(
                f"size is {self.size}, but framework {self.framework} has {count} blocks here"
            )
        if self.probabilities is not None and len(self.probabilities) != count:
            raise ValueError(
                f"probabilities has {len(self.probabilities)} entries, but framework "
                f"{self.framework} has {count} blocks here, of which {len(functions)} for f and g"
            )
        layout, p = Layout(rows, self.framework == 1, self.size or count), self.probabilities
        gamma = _default_gamma(problem) if self.gamma is None else self.gamma
        return ActivatedStepper(
            problem=problem,
            functions=functions,
            framework=framework,
            layout=layout,
            sampler=None if p is None else Systematic.of(p, layout.size),
            gamma=gamma,
            tau=1 / gamma,
            relaxation=self.relaxation,
            optimality_steps=_optimality_steps(problem, gamma),
            conditions=(*self.requirements(), *_schedule_conditions(self.relaxation, gamma.dtype)),
        )

    def _framework(self, problem: Problem, functions: int, blocks: int) -> Framework:
        if self.framework != 2:
            return (Copies if self.framework == 1 else Graph)(System.of(problem, functions))
        if self.coupling == "anchor":
            return Anchored(System.of(problem, functions + 1))
        if not (isinstance(problem.K, Identity) or sums_terms(Blocks(problem))):
            raise ValueError(
                'coupling="mean" needs every K_k to be the identity: a tuple h without K, or '
                'K = Replicate(n). Use coupling="anchor" for other operators.'
            )
        return Averaged(blocks)


def _as_vector(probabilities: ArrayLike | Sequence[float], size: int | None) -> Array:
    if size is None:
        raise ValueError("probabilities need a size: with size=None every block is always active")
    vector = as_inexact(list(probabilities) if isinstance(probabilities, tuple) else probabilities)
    if not eqx.is_array(vector) or vector.ndim != 1:
        raise ValueError(f"probabilities must be a vector, got shape {describe(vector)}")
    return vector


def _schedule_conditions(relaxation: Relaxation, dtype: np.dtype) -> Iterator[Requirement]:
    if callable(relaxation):
        steps = jnp.asarray(_CHECKED_STEPS)
        values = jax.vmap(lambda step: jnp.asarray(relaxation(step), dtype))(steps)
        is_inside = (values > 0) & (values < 2)
        first = jnp.argmin(is_inside)
        message = "relaxation must lie in (0, 2), got {} at step {}"
        yield Requirement(is_inside[first], message, values[first], steps[first])


def _default_gamma(problem: Problem) -> Scalar:
    own, other = _curvature(problem.f, problem.g), _curvature(problem.h)
    gamma = safe_divide(1, jnp.where(own > 0, own, other), 1)
    return lax.stop_gradient(gamma).astype(problem.dtype)


def _curvature(*functions: Function) -> Scalar:
    """sqrt(mu L) for a sum, whose rough parts add nothing to L; L alone if mu is 0."""
    mu = jnp.asarray(sum(function.strong_convexity for function in functions))
    L = sum(jnp.nan_to_num(function.smoothness, posinf=0) for function in functions)
    mu = jnp.nan_to_num(mu, posinf=0)
    return jnp.where(mu > 0, jnp.sqrt(mu) * jnp.sqrt(jnp.maximum(L, mu)), L)


def _optimality_steps(problem: Problem, gamma: Scalar) -> tuple[Scalar, Scalar]:
    """Steps for the test of optimality, which is explicit: longer ones would magnify the error."""
    L = jnp.nan_to_num(problem.f.smoothness, posinf=0)
    gamma = gamma / jnp.maximum(1, gamma * L)
    tau = safe_divide(1, problem.K.spectrum().largest, 1) / gamma
    return lax.stop_gradient(with_precision((gamma, tau), problem.dtype))
