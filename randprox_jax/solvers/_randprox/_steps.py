"""Choosing RandProx's steps, and checking those that the user gives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..._core import dtypes
from ..._core.checks import Requirement, positive
from ..._core.numerics import safe_divide
from ..._core.types import Scalar
from ...problem import Blocks
from ...randomizers import Randomizer
from .._base import Conditions
from ._theory import Constants, PerBlock, is_linearly_constrained

OVERRIDE = "Pass check_steps=False to run anyway."
# At 2/L the stiffest direction never decays. Stopping here costs at most 0.5% of the proven rate.
_LONGEST_STEP = 1.99
# The search for gamma spans this factor below its upper end.
_SEARCH_RANGE = 1e-24
_BISECTIONS = 40


def choose_steps(
    blocks: Blocks,
    randomizer: Randomizer,
    gamma: Scalar | None,
    tau: PerBlock | None,
    check_steps: bool,
) -> tuple[Scalar, PerBlock, Conditions]:
    """gamma and tau, with the absent ones filled in, and the conditions that they must meet."""
    if tau is not None and tau.shape not in ((), (blocks.count,)):
        raise ValueError(
            f"tau must be a scalar or have one entry for each of the {blocks.count} blocks, "
            f"got shape {tau.shape}"
        )
    constants = Constants.of(blocks, randomizer)
    shape = (
        jnp.asarray(randomizer.dual_step_shape(blocks), blocks.problem.dtype)
        if tau is None
        else tau
    )
    load = jnp.asarray(randomizer.range_bound(blocks, shape), shape.dtype)
    # With K = 0, any tau will do.
    usable_load = jnp.where(load == 0, jnp.max(shape), load)
    conditions: list[Requirement] = []
    if gamma is None:
        message = (
            "The smoothness of f is unknown. State it in `Smooth` or `FiniteSum`, or give gamma."
        )
        conditions.append(Requirement(constants.smoothness != jnp.inf, message))
        gamma = _default_gamma(blocks, randomizer, constants, shape / usable_load)
        if tau is not None:
            gamma = jnp.minimum(safe_divide(1, constants.smoothness, jnp.inf), 1 / usable_load)
    else:
        conditions += [*positive("gamma", gamma)]
        conditions += [primal_condition(constants, gamma)] if check_steps else []
    if tau is None:
        return gamma, shape / (gamma * usable_load), tuple(conditions)
    conditions += [*positive("tau", tau)]
    conditions += [dual_condition(gamma, tau, load)] if check_steps else []
    return gamma, tau, tuple(conditions)


def primal_condition(constants: Constants, gamma: Scalar) -> Requirement:
    """gamma < 2/L, or more as long as a strongly convex g keeps the rate below 1."""
    limit = safe_divide(
        2 * (constants.smoothness + constants.mu_g), constants.smoothness**2, jnp.inf
    )
    is_unknown = constants.smoothness == jnp.inf
    message = f"gamma is {{}}, but the theory needs it below {{}}, as f has L = {{}}. {OVERRIDE}"
    return Requirement(is_unknown | ~(gamma >= limit), message, gamma, limit, constants.smoothness)


def dual_condition(gamma: Scalar, tau: PerBlock, load: Scalar) -> Requirement:
    """gamma tau Lambda <= 1, where load = tau Lambda, up to the rounding in Lambda."""
    excess = gamma * load
    slack = max(1e-6, dtypes.epsilon(gamma) ** 0.5)
    message = (
        "tau is {}, but with gamma = {} the largest allowed is {}: the theory needs "
        f"gamma tau Lambda <= 1, and Lambda grows with the randomizer's variance. {OVERRIDE}"
    )
    return Requirement(~(excess > 1 + slack), message, jnp.max(tau), gamma, jnp.max(tau) / excess)


def _default_gamma(
    blocks: Blocks, randomizer: Randomizer, constants: Constants, product: PerBlock
) -> Scalar:
    """The default gamma, given the largest allowed gamma tau."""
    problem = blocks.problem
    if is_linearly_constrained(problem):
        smallest = problem.K.spectrum().smallest_positive
        constants = constants._replace(coupling=jnp.asarray(smallest, problem.dtype))
    L, mu = constants.smoothness, constants.mu_f + constants.mu_g
    balanced = jnp.sqrt(jnp.mean(product))
    plain = safe_divide(1, L, balanced)
    draw = jax.eval_shape(lambda: randomizer.selection(randomizer.draw(jax.random.key(0), blocks)))
    if draw is not None:
        # A longer step forgets x faster than the blocks are visited.
        plain = jnp.minimum(plain, safe_divide(1, randomizer.steps_per_pass(blocks) * mu, jnp.inf))
    longest = jnp.minimum(2 / (L + constants.mu_f), _LONGEST_STEP / L)
    longest = jnp.where(L > 0, longest, balanced / _SEARCH_RANGE**0.5)
    fastest = _best_rate(
        constants.primal_gap, lambda gamma: constants.dual_gap(gamma, product / gamma), longest
    )
    is_linear = (mu > 0) & (constants.mu_conjugate + constants.coupling > 0)
    return lax.stop_gradient(jnp.where(is_linear, fastest, plain)).astype(problem.dtype)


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
