"""RandProx as an Optax transformation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ._core import dtypes, tree
from ._core.checks import as_optional_key, is_valid, nonnegative, require_scalar
from ._core.types import Index, Vector
from .functions import Function
from .gradients import Exact
from .problem import Problem
from .randomizers import Identity, Randomizer
from .solvers import RandProx, _kernel

if TYPE_CHECKING:
    import optax

__all__ = ["RandProxState", "randprox"]


class RandProxState(NamedTuple):
    """The state of `randprox`.

    Attributes:
        count: the number of steps so far. Step t draws with `jax.random.fold_in(key, t)`.
        u: the multiplier, shaped like Kx.
        v: K'u.
        product: gamma tau, as large as the theory allows.
        randomizer: the randomizer, with what depends on K worked out.
    """

    count: Index  # type: ignore[assignment]
    key: PRNGKeyArray
    u: Vector
    v: Vector
    product: Float[Array, "*blocks"]
    randomizer: Randomizer


def randprox(
    learning_rate: "optax.ScalarOrSchedule",
    g: Function | None = None,
    h: Function | Sequence[Function] | None = None,
    K: Any = None,
    randomizer: Randomizer = Identity(),  # noqa: B008
    *,
    key: PRNGKeyArray | None = None,
) -> "optax.GradientTransformation":
    """Minimizes loss(x) + g(x) + h(Kx) over the parameters x, given gradients G of the loss:

        xh = prox_{gamma g}(x - gamma G - gamma K'u)
        d  = R(prox_{tau h*}(u + tau K xh) - u)
        u  <- u + d / (1 + omega),      x <- xh - gamma K'd

    The updates that it returns are the whole change of x, so it comes last in a chain, and its
    `update` needs `params`.

    Args:
        learning_rate: gamma, or a schedule for it. tau follows, with gamma tau Lambda = 1. A step
            with gamma = 0 changes nothing.
        g, h, K: as in `Problem`, for an x with the structure of the parameters.
        randomizer: R, which skips, samples or compresses the prox of h.
        key: the source of R's randomness, which is kept in the state.
    """
    # Only this function needs Optax, which is slow to import.
    import optax

    solver, key = RandProx(randomizer, gamma=1.0), as_optional_key(key)
    if not callable(learning_rate):
        _checked_rate(learning_rate)
    terms = Problem(g=g, h=h, K=K).factorized()
    conjugate = terms.h.conjugate().factorized()

    def problem_for(params: Vector) -> Problem:
        return Problem(g=terms.g, h=terms.h, K=terms.K, like=params)

    def init(params: Vector) -> RandProxState:
        stepper = solver.bind(problem_for(params))
        if key is None and stepper.is_random:
            raise ValueError(
                f"{type(randomizer).__name__} is random, so `randprox` needs a key: "
                "pass key=jax.random.key(0)."
            )
        start, own_key = stepper.init(), jax.random.key(0) if key is None else key
        count = jnp.zeros((), jnp.int32)
        return RandProxState(count, own_key, start.u, start.v, stepper.tau, stepper.randomizer)

    def update(
        updates: Vector, state: RandProxState, params: Vector | None = None
    ) -> tuple[Vector, RandProxState]:
        if params is None:
            raise ValueError("`randprox` needs the parameters: call update(grads, state, params).")
        problem = problem_for(params)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        rate = _checked_rate(rate).astype(problem.dtype)
        gamma = jnp.where(rate == 0, 1, rate)
        stepper = _kernel.RandProxStepper(
            problem=problem,
            conjugate=dtypes.with_precision(conjugate, problem.dtype),
            randomizer=state.randomizer,
            oracle=Exact().bind(problem),
            gamma=gamma,
            tau=state.product / gamma,
            conditions=tuple(nonnegative("learning_rate", rate)),
        )
        # The problem has no f, so the gradient step is taken here.
        x = tree.conform(tree.subtract_scaled(params, gamma, updates), problem.like)
        new = stepper.step(
            _kernel.RandProxState(x, state.u, state.v, ()),
            jax.random.fold_in(state.key, state.count),
        )
        x, u, v = tree.where(rate == 0, (params, state.u, state.v), (new.x, new.u, new.v))
        # A traced number that is out of range cannot raise.
        change = tree.scale(jnp.where(is_valid(stepper), 1, jnp.nan), tree.subtract(x, params))
        count = optax.safe_increment(state.count)
        return tree.conform(change, params), state._replace(count=count, u=u, v=v)

    return optax.GradientTransformation(init, update)


def _checked_rate(rate: Any) -> Array:
    require_scalar("learning_rate", rate)
    rate = dtypes.as_inexact(rate)
    with jax.ensure_compile_time_eval():
        for requirement in nonnegative("learning_rate", rate):
            requirement.enforce()
    return rate
