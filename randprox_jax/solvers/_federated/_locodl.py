"""LoCoDL: local training with any unbiased compressor."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._core import tree
from ..._core.draws import Coin, Draw, Outcomes, all_heads, joint_outcomes, on_heads
from ..._core.dtypes import as_optional_inexact
from ..._core.types import Constant, Numbers, Scalar, Vector
from ...gradients import Memory, Oracle
from ...problem import Blocks, Problem
from ...randomizers import Randomizer, compressed_size, model_blocks, require_randomizer
from .._base import Pair, Stepper
from .._estimated import Forward
from .._guarantee import Guarantee
from .._work import Work
from ._base import (
    FederatedStepper,
    Local,
    LocalTraining,
    centered,
    client_count,
    copies,
    mean,
    step_work,
)
from ._guarantee import COMPRESSED, FederatedGuarantee


class LoCoDL(LocalTraining):
    """Local steps, and with probability p a round in which each client sends a compressed change.

    Half of the strong convexity mu of each f_i moves to g0 = mu |x|^2 / 4, on which all clients
    step one shared model y.

        xh_i = x_i - gamma (grad (f_i - g0)(x_i) + w_i),     yh = y - gamma (grad g0(y) + v)
        d_i  = R_i(xh_i - yh),                               dbar = sum of d_i / (2 n)
        x_i <- (1 - rho) xh_i + rho (yh + dbar),             y <- yh + rho dbar
        w_i <- w_i + lambda (d_i - dbar),                    v <- v - lambda dbar

    Here rho = 1 / (1 + omega / n) and lambda = p rho / (gamma (1 + 2 omega)). The multiplier is
    u_i = w_i + v. From Condat, Maranjyan and Richtarik (2024).

    Args:
        randomizer: R, which acts on one model. Each client draws its own, and it need not be
            linear: `RandK`, `NaturalCompression`, `Dithering`, or a `Chain` of them.
        p: by default that at which the two terms of the rate meet; 0.1 without strong convexity.
        gradient: how each client estimates its gradient.
        gamma: the local step; by default about 2 / L, for the constant of a client.
        check_steps: set it to False to run with a gamma that no theorem covers.
    """

    randomizer: Randomizer  # type: ignore[misc]
    p: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)

    def __check_init__(self) -> None:
        require_randomizer("LoCoDL: randomizer", self.randomizer)

    def _stepper(self, problem: Problem, oracle: Oracle) -> Stepper:
        model = model_blocks(problem.like)
        randomizer = self.randomizer.bind(model)
        omega = jnp.max(jnp.asarray(randomizer.omega(model), problem.dtype))
        rho = 1 / (1 + omega / client_count(problem))
        forward = Forward.of(problem, oracle)
        shift, dual_gap = forward.mu / 2, rho / (1 + 2 * omega)
        forward = forward._replace(smoothness=forward.smoothness - shift, mu=shift)
        return LoCoDLStepper(
            **self._local_fields(problem, oracle, forward, dual_gap),
            randomizer=randomizer,
            model=model,
            shift=shift,
            rho=rho,
            dual_gap=dual_gap,
        )


class LoCoDLState(eqx.Module):
    """The clients' models and multipliers, which sum to 0; y and v; the estimator's memory."""

    x: Vector
    u: Vector
    shared_x: Vector
    shared_u: Vector
    memory: Memory


class LoCoDLDraw(NamedTuple):
    """The estimator's draw, whether a round follows, and each client's draw of R.

    The last is kept as bare leaves, since a loop would take a coin in it for one that all share.
    """

    gradient: Draw
    coin: Coin
    compressors: list[Array]


class LoCoDLStepper(FederatedStepper):
    """LoCoDL on one problem.

    Attributes:
        shift: the curvature of g0.
        dual_gap: the error of the multipliers shrinks by p^2 times this in a step.
    """

    p: Scalar
    randomizer: Randomizer
    model: Blocks
    shift: Scalar
    rho: Scalar
    dual_gap: Scalar

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> LoCoDLState:
        x, u = self.problem.start(x0, u0)
        v = tree.scale(-self.shift, mean(x))
        return LoCoDLState(x, centered(u), mean(x), v, self.oracle.init(x))

    def resume(self, state: LoCoDLState) -> LoCoDLState:
        return dataclasses.replace(state, u=centered(state.u))

    def draw(self, key: PRNGKeyArray) -> LoCoDLDraw:
        gradient_key, coin_key, own_key = jax.random.split(key, 3)
        own = jax.vmap(self._draw_one)(jax.random.split(own_key, self.clients))
        coin = Coin.toss(coin_key, self.p)
        return LoCoDLDraw(self.oracle.draw(gradient_key), coin, jax.tree.leaves(own))

    def _draw_one(self, key: PRNGKeyArray) -> Draw:
        return self.randomizer.draw(key, self.model)

    def _compressors(self, draw: LoCoDLDraw) -> Draw:
        one = jax.eval_shape(lambda: self._draw_one(jax.random.key(0)))
        return jax.tree.unflatten(jax.tree.structure(one), draw.compressors)

    def outcomes(self) -> Outcomes:
        draws, probabilities = self.randomizer.outcomes(self.model)
        every = one = Outcomes([a[:, None] for a in jax.tree.leaves(draws)], probabilities)
        for _ in range(self.clients - 1):
            pairs, probabilities = joint_outcomes(every, one)
            every = Outcomes(jax.tree.map(lambda *a: jnp.concatenate(a, 1), *pairs), probabilities)
        own = [jnp.concatenate([a[:1], a]) for a in every.draws]
        rounds = Outcomes(
            (Coin(jnp.arange(len(every.probabilities) + 1) > 0), own),
            jnp.append(1 - self.p, self.p * every.probabilities),
        )
        (gradient, (coin, own)), probabilities = joint_outcomes(self.oracle.outcomes(), rounds)
        return Outcomes(LoCoDLDraw(gradient, coin, own), probabilities)

    def update(self, carry: LoCoDLState, draw: LoCoDLDraw) -> LoCoDLState:
        n, y, v = self.clients, carry.shared_x, carry.shared_u
        correction = tree.subtract_scaled(tree.subtract(carry.u, copies(v, n)), self.shift, carry.x)
        local = Local(carry.x, carry.memory, self.gamma)
        x, memory, gamma = self.local_step(self.oracle, local, correction, draw.gradient)
        y = tree.subtract_scaled(y, gamma, tree.add_scaled(v, self.shift, y))

        def communicate(parts: tuple[Vector, ...]) -> tuple[Vector, ...]:
            x, u, y, v = parts
            compress = jax.vmap(lambda draw, r: self.randomizer.apply(draw, r, self.model))
            d = compress(self._compressors(draw), tree.subtract(x, copies(y, n)))
            half, step = tree.scale(0.5, mean(d)), self.p * self.dual_gap / gamma
            return (
                tree.add_scaled(x, self.rho, tree.subtract(copies(tree.add(y, half), n), x)),
                tree.add_scaled(u, step, tree.subtract_scaled(d, 2.0, copies(half, n))),
                tree.add_scaled(y, self.rho, half),
                tree.subtract_scaled(v, step, half),
            )

        x, u, y, v = on_heads(draw.coin, communicate, (x, carry.u, y, v))
        return LoCoDLState(x, u, y, v, memory)

    def work(self, draw: LoCoDLDraw) -> Work:
        sent: Constant = compressed_size(self.randomizer, self.model)
        if (are_heard := all_heads(self._compressors(draw))) is not True:
            sent = sent * jnp.mean(are_heard, dtype=self.problem.dtype)
        gradients = self.oracle.evaluations(draw.gradient)
        return step_work(gradients, draw.coin.heads, sent, self.model_size)

    @property
    def steps_per_pass(self) -> Constant:
        renewal = self.randomizer.steps_per_pass(self.model) / self.p
        return jnp.maximum(renewal, self.oracle.steps_per_pass)

    def guarantee(self, solution: Pair) -> Guarantee:
        # A step of gamma on f_i - g0 is `growth` times a step of gamma / growth on f_i.
        low = self.gamma * self.shift
        growth = 1 + low
        forward = Forward.of(self.problem, self.oracle).gap(self.gamma / growth)
        local = jnp.minimum(growth**2 * forward - low * (2 + low), low * (2 - low))
        gap = jnp.minimum(local, self.p**2 * self.dual_gap)
        return FederatedGuarantee.of(self, solution, COMPRESSED, gap, step=self.gamma / growth)

    def potential(self, state: LoCoDLState, x: Vector, u: Vector) -> Scalar:
        """(|x - x*|^2 + n |y - x*|^2) / gamma, plus a multiple of |w - w*|^2 + n |v - v*|^2."""
        y, v = (copies(part, self.clients) for part in (state.shared_x, state.shared_u))
        v_error = tree.add_scaled(v, self.shift, x)
        w_error = tree.subtract(tree.subtract(state.u, u), v_error)
        primal = tree.squared_norm(tree.subtract((state.x, y), (x, x))) / self.gamma
        weight = self.gamma / (self.p**2 * self.dual_gap)
        return primal + weight * tree.squared_norm((w_error, v_error))
