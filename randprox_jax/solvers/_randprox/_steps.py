"""Choosing RandProx's steps, and checking those that the user gives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..._core import dtypes
from ..._core.checks import Requirement, positive
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Scalar
from ...gradients import Oracle
from ...problem import Blocks
from ...randomizers import Randomizer
from .._base import Conditions
from .._estimated import OVERRIDE, below_limit
from ._theory import Constants, PerBlock, is_linearly_constrained

# The search for gamma spans this factor below its upper end.
_SEARCH_RANGE = 1e-24
_BISECTIONS = 40


def choose_steps(
    blocks: Blocks,
    randomizer: Randomizer,
    gamma: Scalar | None,
    tau: PerBlock | None,
    check_steps: bool,
    oracle: Oracle | None = None,
) -> tuple[Scalar, PerBlock, Conditions]:
    """gamma and tau, with the absent ones filled in, and the conditions that they must meet."""
    if tau is not None and tau.shape not in ((), (blocks.count,)):
        raise ValueError(
            f"tau must be a scalar or have one entry for each of the {blocks.count} blocks, "
            f"got shape {tau.shape}"
        )
    shape = (
        jnp.asarray(randomizer.dual_step_shape(blocks), blocks.problem.dtype)
        if tau is None
        else tau
    )
    constants = Constants.of(blocks, randomizer, oracle, shape)
    load = jnp.asarray(randomizer.range_bound(blocks, shape), shape.dtype)
    # With K = 0, any tau will do.
    usable_load = jnp.where(load == 0, jnp.max(shape), load)
    conditions: list[Requirement] = []
    if gamma is None:
        conditions.append(constants.forward.is_known())
        if tau is None:
            gamma = default_gamma(blocks, randomizer, constants, shape / usable_load)
        else:
            gamma = gamma_beside_tau(blocks, constants, usable_load)
    else:
        conditions += [*positive("gamma", gamma)]
        conditions += [primal_condition(constants, gamma)] if check_steps else []
    if tau is None:
        return gamma, shape / (gamma * usable_load), tuple(conditions)
    conditions += [*positive("tau", tau)]
    conditions += [dual_condition(gamma, tau, load)] if check_steps else []
    return gamma, tau, tuple(conditions)


def primal_condition(constants: Constants, gamma: Scalar) -> Requirement:
    """The limit on gamma. With the exact gradient, a strongly convex g raises it above 2/L."""
    if constants.forward.bounds is not None:
        return constants.forward.condition(gamma)
    L = constants.smoothness
    # Dividing twice keeps L^2 from overflowing.
    limit = safe_divide(2 * (1 + safe_divide(constants.mu_g, L)), L, jnp.inf)
    return below_limit(gamma, limit, L)


def dual_condition(gamma: Scalar, tau: PerBlock, load: Scalar) -> Requirement:
    """gamma tau Lambda <= 1, where load = tau Lambda, up to the rounding in Lambda."""
    excess = gamma * load
    slack = max(1e-6, dtypes.epsilon(gamma) ** 0.5)
    message = (
        "tau is {}, but with gamma = {} the largest allowed is {}: the theory needs "
        f"gamma tau Lambda <= 1, and Lambda grows with the randomizer's variance. {OVERRIDE}"
    )
    return Requirement(~(excess > 1 + slack), message, jnp.max(tau), gamma, jnp.max(tau) / excess)


def default_gamma(
    blocks: Blocks, randomizer: Randomizer, constants: Constants, product: PerBlock
) -> Scalar:
    """The default gamma, given the largest allowed gamma tau."""
    constants = _with_constraints(blocks, constants)
    forward, mu = constants.forward, constants.mu_f + constants.mu_g
    # The harmonic mean, so that one tiny block with its long step does not decide.
    balanced = lax.rsqrt(jnp.mean(1 / product))
    plain = jnp.where(forward.stiffness > 0, forward.convex_step, balanced)
    draw = jax.eval_shape(lambda: randomizer.selection(randomizer.draw(jax.random.key(0), blocks)))
    if draw is not None:
        # A longer step forgets x faster than the blocks are visited.
        plain = jnp.minimum(plain, safe_divide(1, randomizer.steps_per_pass(blocks) * mu, jnp.inf))
    longest = jnp.where(forward.stiffness > 0, forward.linear_step, balanced / _SEARCH_RANGE**0.5)
    fastest = _best_rate(
        constants.primal_gap, lambda gamma: constants.dual_gap(gamma, product / gamma), longest
    )
    gamma = jnp.where(_has_linear_rate(constants), fastest, plain)
    return lax.stop_gradient(gamma).astype(blocks.problem.dtype)


def gamma_beside_tau(blocks: Blocks, constants: Constants, load: Scalar) -> Scalar:
    """The default gamma when tau is given, for gamma load <= 1. Then both gaps grow with gamma."""
    forward, is_linear = constants.forward, _has_linear_rate(_with_constraints(blocks, constants))
    return jnp.minimum(jnp.where(is_linear, forward.linear_step, forward.convex_step), 1 / load)


def _with_constraints(blocks: Blocks, constants: Constants) -> Constants:
    """Under linear constraints, the smallest nonzero eigenvalue of KK' is the one that counts."""
    problem = blocks.problem
    if not is_linearly_constrained(problem):
        return constants
    smallest = problem.K.spectrum().smallest_positive
    return constants._replace(coupling=jnp.asarray(smallest, problem.dtype))


def _has_linear_rate(constants: Constants) -> Flag:
    is_dual_contracted = jnp.min(constants.mu_conjugate) + constants.coupling > 0
    return (constants.mu_f + constants.mu_g > 0) & is_dual_contracted


def _best_rate(
    rising: Callable[[Scalar], Scalar], falling: Callable[[Scalar], Scalar], longest: Scalar
) -> Scalar:
    """The gamma up to `longest` that maximizes the smaller of two gaps; the longest among ties."""

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        is_short = rising(middle) < falling(middle)
        return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

    _, crossing = lax.fori_loop(0, _BISECTIONS, halve, (longest * _SEARCH_RANGE, longest))
    is_tie = falling(longest) >= falling(crossing) * (1 - 64 * dtypes.epsilon(longest))
    return jnp.where(is_tie, longest, crossing)
