"""RandProx as an Optax transformation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ._core import dtypes, tree
from ._core.checks import as_optional_key, is_valid, nonnegative, require_scalar
from ._core.concrete import staying_concrete
from ._core.types import Index, Vector
from .functions import Function
from .gradients import Exact
from .operators import Operator, Stack
from .problem import Blocks, Problem
from .randomizers import Identity, Randomizer
from .solvers import RandProx, RandProxState as KernelState, RandProxStepper

if TYPE_CHECKING:
    import optax

__all__ = ["RandProxState", "randprox"]


class RandProxState(NamedTuple):
    """The state of `randprox`: plain arrays in plain containers, so that any tool can store it.

    Attributes:
        count: the number of steps so far. Step t draws with `jax.random.fold_in(key, t)`.
        key: the key's data, as `jax.random.key_data` gives it.
        u: the multiplier, shaped like Kx.
        v: K'u.
        product: gamma tau, as large as the theory allows.
        randomizer: the arrays of the randomizer, with what depends on K worked out.
    """

    count: Index  # type: ignore[assignment]
    key: UInt32[Array, " words"]
    u: Vector
    v: Vector
    product: Float[Array, "*blocks"]
    randomizer: tuple[Array, ...]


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

    Examples:
        >>> optimizer, x = rp.optimizers.randprox(1.0, g=fn.L1Norm()), jnp.zeros(2)
        >>> gradient = x - jnp.array([3.0, 1.5])
        >>> updates, state = optimizer.update(gradient, optimizer.init(x), x)
        >>> print(x + updates)
        [2.  0.5]
    """
    # Only this function needs Optax, which is slow to import.
    import optax

    solver, key = RandProx(randomizer, gamma=1.0), as_optional_key(key)
    first_key = jax.random.key(0) if key is None else key
    if not callable(learning_rate):
        _checked_rate(learning_rate)
    terms = Problem(g=g, h=h, K=K).factorized()
    conjugate = terms.h.conjugate().factorized()

    def problem_for(params: Vector) -> Problem:
        return Problem(g=terms.g, h=terms.h, K=terms.K, like=params)

    def init(params: Vector) -> RandProxState:
        count, key_data = jnp.zeros((), jnp.int32), jax.random.key_data(first_key)
        if not jax.tree.leaves(params):
            # Optax passes a stand-in without arrays, to learn which parts follow the parameters.
            u, other = _image(terms.K, params), cast(Any, jnp.zeros(()))
            return jax.tree.map(jnp.copy, RandProxState(count, key_data, u, params, other, other))
        stepper = solver.bind(problem_for(params))
        if key is None and stepper.is_random:
            raise ValueError(
                f"{type(randomizer).__name__} is random, so `randprox` needs a key: "
                "pass key=jax.random.key(0)."
            )
        start, arrays = stepper.init(), tuple(jax.tree.leaves(stepper.randomizer))
        # Donating the state deletes its arrays, so none may be the user's, or another of its own.
        return jax.tree.map(
            jnp.copy, RandProxState(count, key_data, start.u, start.v, stepper.tau, arrays)
        )

    def randomizer_in(state: RandProxState, problem: Problem) -> Randomizer:
        bound = jax.eval_shape(lambda: randomizer.bind(Blocks(problem)))
        return jax.tree.unflatten(jax.tree.structure(bound), jax.tree.leaves(state.randomizer))

    def update(
        updates: Vector, state: RandProxState, params: Vector | None = None
    ) -> tuple[Vector, RandProxState]:
        if params is None:
            raise ValueError("`randprox` needs the parameters: call update(grads, state, params).")
        if not jax.tree.leaves(params):
            return updates, state
        # A state that was read from a file holds NumPy arrays.
        problem, state = problem_for(params), jax.tree.map(jnp.asarray, state)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        rate = _checked_rate(rate).astype(problem.dtype)
        gamma = jnp.where(rate == 0, 1, rate)
        stepper = RandProxStepper(
            problem=problem,
            conjugate=dtypes.with_precision(conjugate, problem.dtype),
            randomizer=randomizer_in(state, problem),
            oracle=Exact().bind(problem),
            gamma=gamma,
            tau=state.product / gamma,
            conditions=tuple(nonnegative("learning_rate", rate)),
        )
        # The problem has no f, so the gradient step is taken here.
        moved = tree.conform(tree.subtract_scaled(params, gamma, updates), problem.like)
        own_key = state.key
        if own_key.dtype == jnp.uint32:
            own_key = jax.random.wrap_key_data(own_key, impl=jax.random.key_impl(first_key))
        new = stepper.step(
            KernelState(moved, state.u, state.v, ()),
            jax.random.fold_in(own_key, state.count),
        )
        x, u, v = tree.where(rate == 0, (params, state.u, state.v), (new.x, new.u, new.v))
        change = jax.tree.map(_change, params, tree.conform(x, params), tree.subtract(x, moved))
        # A traced number that is out of range cannot raise.
        change = tree.scale(jnp.where(is_valid(stepper), 1, jnp.nan), change)
        count = optax.safe_increment(state.count)
        return tree.conform(change, params), state._replace(count=count, u=u, v=v)

    return optax.GradientTransformation(init, update)


def _change(old: Array, new: Array, push: Array) -> Array:
    """new - old, rounded so that adding it to old does not leave the domain of g.

    The sum can miss `new` by a rounding error. It then misses on the side to which the prox pushed,
    which is the inside; and where there was no push, on the side of `old`.
    """
    change = new - old
    if jnp.iscomplexobj(change):
        return change
    old, new, push, plain = jax.lax.stop_gradient((old, new, push, change))
    inward = jnp.sign(jnp.where(push == 0, -plain, push)).astype(plain.dtype)
    is_outside = jnp.sign(old + plain - new) * inward < 0
    return change + jnp.where(is_outside, jnp.nextafter(plain, inward * jnp.inf) - plain, 0)


def _image(K: Operator, stand_in: Any) -> Any:
    """The structure of Kx, with the stand-in wherever that is shaped like the parameters."""
    if isinstance(K, Stack):
        return tuple(_image(part, stand_in) for part in K.operators)
    if K.diagonal is not None:
        return stand_in
    return jnp.zeros(()) if (like := K.domain()) is None else tree.zeros(K.image(like))


def _checked_rate(rate: Any) -> Array:
    require_scalar("learning_rate", rate)
    rate = dtypes.as_inexact(rate)
    with staying_concrete():
        for requirement in nonnegative("learning_rate", rate):
            requirement.enforce()
    return rate
