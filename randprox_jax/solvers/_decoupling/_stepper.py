"""SDM as RandProx with one block a step and tau_j = p_j / (gamma c_j)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core import tree
from ..._core.draws import Draw, Outcomes
from ..._core.types import Constant, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.tables import entry
from ...gradients import Memory
from ...problem import Blocks, Problem
from ...randomizers import Importance
from .._base import Conditions, Pair, Stepper
from .._counter import counted
from .._guarantee import Guarantee
from .._randprox._dual import as_dual, samples_rows
from .._randprox._kernel import RandProxState, RandProxStepper
from .._work import Work
from ._block_kernel import BlockKernel
from ._composite import Factors
from ._guarantee import SDMGuarantee
from ._normals import in_span, normal_part
from ._theory import decreased


class SDMState(eqx.Module):
    """x, the multiplier u unless it is not kept, v = K'u, and the gradient estimator's memory.

    `steps` counts the steps taken if gamma decreases, and is otherwise None.
    """

    x: Vector
    u: Vector | None
    v: Vector
    memory: Memory
    steps: Index | None


class _Carry(NamedTuple):
    inner: Any
    steps: Index | None


class SDMStepper(Stepper):
    """SDM on one problem. A draw is the pair of the estimator's and the index of the block.

    Attributes:
        kernel: RandProx on the form of the problem in which every block is a tight frame, or its
            counterpart for lists of rows.
        gamma: the step, or the first one if they decrease.
        tau: the dual steps, as they would act on the problem's own K.
        factors: those that turned each term of a tuple h into that form.
        decay: the mu in the decreasing steps; None if they are constant.
        is_anchored: whether x starts where the gradient of f balances v, as in SDCA.
    """

    problem: Problem
    kernel: RandProxStepper | BlockKernel
    gamma: Scalar
    tau: Float[Array, "*blocks"]
    factors: tuple[Factors | None, ...]
    decay: Scalar | None
    keeps_multipliers: bool = eqx.field(static=True)
    is_anchored: bool = eqx.field(static=True)

    def requirements(self) -> Conditions:
        return self.kernel.conditions

    @property
    def seeks_any_point(self) -> bool:
        """Whether there is no objective, and the kernel's |x|^2 / 2 only stands in for one."""
        return self.is_anchored and not (self.problem.has("f") or self.problem.has("g"))

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> SDMState:
        x, u = self.problem.start(x0, u0)
        v = tree.zeros(self.problem.like)
        if u0 is not None and not self.seeks_any_point:
            if not self.keeps_multipliers:
                # No step would ever remove a part of v that is not normal to the sets.
                u = normal_part(self.problem.h, u)
            v = self.problem.K.adjoint(u)
        if self.is_anchored and x0 is None:
            f = self.kernel.problem.f
            x = tree.subtract_scaled(x, 1 / jnp.asarray(f.smoothness), tree.add(f.grad(x), v))
            x = tree.conform(x, self.problem.like)
        return self.state_of(x, u, v, self.kernel.oracle.init(x))

    def state_of(self, x: Vector, u: Vector | None, v: Vector, memory: Memory) -> SDMState:
        """The state with these parts, before its first step."""
        steps = None if self.decay is None else jnp.zeros((), int)
        return SDMState(x, u if self.keeps_multipliers else None, v, memory, steps)

    def resume(self, state: SDMState) -> SDMState:
        if self.keeps_multipliers:
            return state
        # A part of v outside the span of the normals would stay, and tilt the objective unnoticed.
        v = tree.zeros(state.v) if self.seeks_any_point else in_span(self.problem, state.v)
        return SDMState(state.x, None, v, state.memory, state.steps)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return self.kernel.draw(key)

    def outcomes(self) -> Outcomes:
        return self.kernel.outcomes()

    def guarantee(self, solution: Pair) -> Guarantee:
        return SDMGuarantee.of(self, solution)

    def apply(self, state: SDMState, draw: Draw) -> SDMState:
        following = self._kernel_at(state.steps).apply(self.inward(state), draw)
        return self._outward(following, counted(state.steps))

    def enter(self, state: SDMState) -> _Carry:
        return self._carry(self.kernel.enter(self.inward(state)), state.steps)

    def update(self, carry: _Carry, draw: Draw) -> _Carry:
        inner = self._kernel_at(carry.steps, draw).update(self._with_dual(carry.inner), draw)
        return self._carry(inner, counted(carry.steps))

    def leave(self, carry: _Carry) -> SDMState:
        return self._outward(self.kernel.leave(self._with_dual(carry.inner)), carry.steps)

    def _kernel_at(self, steps: Index | None, draw: Draw = None) -> RandProxStepper | BlockKernel:
        """The kernel with the steps of this moment; given a draw, for that row only."""
        kernel = self.kernel
        if (
            isinstance(kernel, RandProxStepper)
            and draw is not None
            and samples_rows(kernel.selection_like, kernel.blocks)
        ):
            # Otherwise every step would rescale the numbers of all rows.
            def per_row(own: Any) -> list[Array]:
                is_weighted = isinstance(own.randomizer, Importance)
                return [own.tau, own.randomizer.probabilities] if is_weighted else [own.tau]

            drawn = [entry(a, draw[1][0]) if a.ndim else a for a in per_row(kernel)]
            kernel = eqx.tree_at(per_row, kernel, drawn)
        if steps is None or self.decay is None:
            return kernel
        gamma = decreased(self.gamma, self.decay, steps)
        current = gamma, kernel.tau * (self.gamma / gamma)
        return eqx.tree_at(lambda own: (own.gamma, own.tau), kernel, current)

    # For an affine set, the change of u_j does not depend on u_j. So the table-free form hands the
    # kernel zeros at every step, and drops what it gets back.

    def _blank(self) -> Vector | None:
        if isinstance(self.kernel, BlockKernel):
            return None
        blocks = self.kernel.blocks
        if not blocks.are_rows:
            return tree.zeros(blocks.like)
        # One row serves for all, since JAX clamps the index of a slice.
        return jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), blocks.like)

    def _carry(self, inner: PyTree, steps: Index | None) -> _Carry:
        iterates, memory = inner
        kept = iterates if self.keeps_multipliers else iterates._replace(dual=None)
        return _Carry((kept, memory), steps)

    def _with_dual(self, inner: PyTree) -> PyTree:
        (iterates, memory), kernel = inner, self.kernel
        if self.keeps_multipliers or isinstance(kernel, BlockKernel):
            return inner
        blank = as_dual(self._blank(), kernel.selection_like, kernel.blocks)
        return iterates._replace(dual=blank), memory

    def inward(self, state: SDMState) -> RandProxState:
        """The state as the kernel sees it."""
        u = self._blank() if state.u is None else self._through(lambda own: own.root, state.u)
        # With v = -x the forward step stands still, and only the projections are left.
        v = tree.scale(-1.0, state.x) if self.seeks_any_point else state.v
        return RandProxState(state.x, u, v, state.memory)

    def _outward(self, state: RandProxState, steps: Index | None) -> SDMState:
        u = self._through(lambda own: own.inverse, state.u) if self.keeps_multipliers else None
        v = tree.zeros(state.v) if self.seeks_any_point else state.v
        return SDMState(state.x, u, v, state.memory, steps)

    def _through(self, factor: Callable[[Factors], Any], u: Vector) -> Vector:
        """u with the adjoint of one of its factors applied to each term that has them."""
        if not self.factors:
            return u
        terms = zip(self.factors, u, strict=True)
        return tuple(own if pair is None else factor(pair).adjoint(own) for pair, own in terms)

    @property
    def longest_run(self) -> Constant:
        return self.kernel.longest_run

    def refresh(self, state: SDMState) -> SDMState:
        v = state.v if state.u is None else self.problem.K.adjoint(state.u)
        return SDMState(state.x, state.u, v, self.kernel.oracle.refresh(state.memory), state.steps)

    def work(self, draw: Draw) -> Work:
        work = self.kernel.work(draw)
        return Work(work.prox_evaluations, work.gradient_evaluations * self.problem.has("f"))

    @property
    def initial_work(self) -> Work:
        return self.kernel.initial_work

    @property
    def steps_per_pass(self) -> Constant:
        return self.kernel.steps_per_pass

    def trial_steps(self, state: SDMState) -> tuple[Step, Step]:
        blocks = (
            self.kernel.blocks if isinstance(self.kernel, BlockKernel) else Blocks(self.problem)
        )
        return self.gamma, blocks.spread(self.tau)
