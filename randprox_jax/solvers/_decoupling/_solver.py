"""The description of the stochastic decoupling method."""

from collections.abc import Iterable, Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..._core.checks import Requirement, positive, require_scalar
from ..._core.dtypes import as_optional_inexact, with_precision
from ..._core.numerics import safe_divide
from ..._core.types import Scalar
from ..._core.xla.staging import staged
from ...functions import Function
from ...gradients import Estimator, Exact
from ...problem import Blocks, Problem
from ...randomizers import Identity, Importance, Minibatch, Randomizer
from .._base import Solver, Stepper
from .._partition import IndexLists
from .._randprox._kernel import RandProxStepper
from ._block_kernel import BlockKernel, as_rows
from ._frames import tight_frames
from ._normals import is_affine
from ._row_blocks import RowBlocks
from ._stepper import SDMStepper
from ._theory import Theory


class SDM(Solver):
    """The stochastic decoupling method: a gradient step, then the prox of one H_j = h_j(K_j .).

        z = prox_{gamma g}(x - gamma grad f(x) - gamma s),      s = sum of s_j = K_j'u_j
        x <- prox_{t H_j}(z + t s_j),     s_j <- s_j + (z - x) / t,     t = gamma / p_j

    No condition on gamma involves K. In return each H_j needs a prox. That is the prox of h_j if
    K_j is a row, the identity, a selection or another tight frame. For other matrices, in a tuple
    h or as `blocks`, it is a projection or a small problem that is solved to working precision.

    Steps on single rows suit a CPU, or a large batch.

    Args:
        randomizer: `Importance(p)` draws block j with probability p_j. By default p is uniform.
        gradient: how grad f is estimated.
        gamma: the step, or the first one if they decrease. By default it is 1/L, or up to eight
            times less with an estimator, and is shortened further where f + g is strongly convex,
            so that x forgets its past no faster than the multipliers do.
        blocks: disjoint lists of rows of the raveled Kx, to be the blocks in place of those of h.
            Each row in none of them is a block by itself, and these are numbered after the lists.
            h must be a sum over entries, or over groups each of which lies in one block.
        decreasing: whether to take gamma_t = 1 / (1/gamma + mu t / 2), for a mu-strongly convex f.
            Then E |x - x*|^2 falls as 1/t^2 whatever h is, and as 1/t with `SGD`.
        multipliers: set it to False to keep only v = K'u, if all blocks are affine constraints.
            The iterates are the same, u is None, and the state is free of the number of blocks.
        check_steps: set it to False to run with a step that no theorem covers.
    """

    randomizer: Randomizer | None
    gradient: Estimator
    gamma: Scalar | None
    blocks: IndexLists | None
    decreasing: bool = eqx.field(static=True)
    multipliers: bool = eqx.field(static=True)
    check_steps: bool = eqx.field(static=True)

    def __init__(
        self,
        randomizer: Randomizer | None = None,
        gradient: Estimator = Exact(),  # noqa: B008
        gamma: ArrayLike | None = None,
        *,
        blocks: Iterable[Iterable[int]] | None = None,
        decreasing: bool = False,
        multipliers: bool = True,
        check_steps: bool = True,
    ):
        is_uniform = isinstance(randomizer, Minibatch) and randomizer.size == 1
        if not (randomizer is None or is_uniform or isinstance(randomizer, Importance)):
            raise TypeError(
                "SDM draws one block a step, so randomizer must be `Importance` or `Minibatch(1)`, "
                f"got {randomizer!r:.60}. RandProx takes any randomizer."
            )
        if not isinstance(gradient, Estimator):
            raise TypeError(f"gradient must be one of `rp.gradients`, got {gradient!r:.60}")
        self.randomizer, self.gradient, self.gamma = (
            randomizer,
            gradient,
            as_optional_inexact(gamma),
        )
        self.decreasing, self.multipliers = bool(decreasing), bool(multipliers)
        self.blocks, self.check_steps = None if blocks is None else IndexLists(blocks), check_steps
        if self.gamma is not None:
            require_scalar("gamma", self.gamma)

    def requirements(self) -> Iterator[Requirement]:
        return positive("gamma", self.gamma)

    @staged
    def bind(self, problem: Problem) -> Stepper:
        stepper = decouple(self, problem)
        has_objective = problem.has("f") or problem.has("g")
        is_point_saga = self.multipliers and not (has_objective or stepper.factors)
        # Then the kernel is all there is to it, and has the stronger theorem.
        kernel = stepper.kernel
        return kernel if is_point_saga and isinstance(kernel, RandProxStepper) else stepper


def decouple(solver: SDM, problem: Problem, ridge: Function | None = None) -> SDMStepper:
    """SDM on a problem; or SDCA, if `ridge` = lam |x - c|^2 / 2 is to stand for f + g."""
    solver, problem = with_precision(solver, problem.dtype), problem.factorized()
    source = problem if ridge is None else Problem(ridge, None, problem.h, problem.K, problem.like)
    source = _as_blocks(source, solver.multipliers)
    if solver.blocks is None:
        inner, bounds, factors, form = tight_frames(source)
        listed, blocks = None, Blocks(inner)
    else:
        listed, form = RowBlocks.of(source, solver.blocks)
        inner, bounds, factors, blocks = source, listed.bounds, (), as_rows(listed)
    is_sampled = (inner.has("h") and blocks.count > 1) or not solver.multipliers or bool(listed)
    randomizer = solver.randomizer or (Minibatch(1) if is_sampled else Identity())
    randomizer, oracle = randomizer.bind(blocks), solver.gradient.bind(inner)
    growth = 1 + jnp.asarray(randomizer.omega(blocks), problem.dtype)
    theory = Theory.of(listed or blocks, oracle, p := 1 / growth, bounds)
    conditions = [*form, *solver.requirements()]
    if solver.decreasing:
        message = "Decreasing steps need a strongly convex f, but its modulus is {}"
        conditions.append(Requirement(theory.forward.mu > 0, message, theory.forward.mu))
    if ridge is not None:
        gamma = p / inner.f.smoothness
        message = "The squared norm in f and g must have a weight above 0, got {}"
        conditions.append(Requirement(theory.forward.mu > 0, message, theory.forward.mu))
    elif solver.gamma is None:
        gamma = theory.default_step(solver.decreasing)
        conditions.append(theory.forward.is_known())
    else:
        gamma = solver.gamma
        conditions += [theory.step_condition(gamma, solver.decreasing)] * solver.check_steps
    tau = p / (gamma * bounds)
    kernel: RandProxStepper | BlockKernel
    if listed is None:
        conjugate = inner.h.conjugate().factorized()
        kernel = RandProxStepper(inner, conjugate, randomizer, oracle, gamma, tau, (*conditions,))
    else:
        kernel = BlockKernel(listed, blocks, randomizer, oracle, gamma, tau, growth, (*conditions,))
    if any(factors):
        tau = p / gamma * safe_divide(1, Blocks(source).squared_norms(), 1)
    return SDMStepper(
        problem=problem,
        kernel=kernel,
        gamma=gamma,
        tau=tau.reshape(()) if blocks.count == 1 else tau,
        factors=factors if any(factors) else (),
        decay=theory.forward.mu if solver.decreasing else None,
        keeps_multipliers=solver.multipliers,
        is_anchored=ridge is not None,
    )


def _as_blocks(problem: Problem, keeps_multipliers: bool) -> Problem:
    """The problem, in a form that can be sampled without multipliers if that is asked for."""
    if keeps_multipliers:
        return problem
    if not is_affine(problem.h):
        raise ValueError(
            "Only affine constraints (`Point`, `Hyperplane`, `AffineSet`, `Consensus`) need no "
            f"multipliers, but h is {type(problem.h).__name__} or has another term."
        )
    if (blocks := Blocks(problem)).are_rows or blocks.are_terms:
        return problem
    return Problem(problem.f, problem.g, (problem.h,), (problem.K,), problem.like)
