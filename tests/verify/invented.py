"""A method as a user would write it, with numbers that plant the usual mistakes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

import randprox_jax as rp


class State(eqx.Module):
    x: Any
    u: Any


class Skipping(rp.Stepper):
    """RandProx with a coin, for min f(x) + h(x). It is right when `relaxation` is p."""

    problem: rp.Problem
    gamma: Any
    tau: Any
    p: Any
    relaxation: Any

    def init(self, x0=None, u0=None):
        return State(*self.problem.start(x0, u0))

    def draw(self, key):
        return jax.random.bernoulli(key, self.p)

    def apply(self, state, draw):
        x = state.x - self.gamma * (self.problem.f.grad(state.x) + state.u)
        d = (
            draw
            / self.p
            * (self.problem.h.conjugate().prox(state.u + self.tau * x, self.tau) - state.u)
        )
        return State(x - self.gamma * d, state.u + self.relaxation * d)


class Listed(Skipping):
    def outcomes(self):
        return jnp.array([False, True]), jnp.stack([1 - self.p, self.p])


class Biased(rp.randomizers.Randomizer):
    """A coin that multiplies by `gain` / p, and claims to be unbiased."""

    coin: rp.randomizers.Bernoulli
    gain: Any

    def draw(self, key, blocks):
        return self.coin.draw(key, blocks)

    def apply(self, draw, r, blocks):
        return self.gain * self.coin.apply(draw, r, blocks)

    def omega(self, blocks):
        return self.coin.omega(blocks)

    def outcomes(self, blocks):
        return self.coin.outcomes(blocks)
