"""RandProx on clients that must agree."""

import math

from ..._core import tree
from ..._core.checks import is_concrete
from ..._core.concrete import staying_concrete
from ..._core.shapes import leading_length
from ...problem import Blocks, Problem
from ...randomizers import Bernoulli, RandK, Randomizer, Shared
from .._base import Stepper
from ._base import Randomized, Skipping
from ._forms import FEDERATED


class RandProxFL(Randomized):
    """min sum of f_i(x), stated as Problem(f=Stacked(...), h=Consensus()), with compressed rounds.

        xh_i = x_i - gamma grad f_i(x_i) - gamma u_i,      d_i = R(xh_i) - mean_j R(xh_j)
        x_i <- xh_i - d_i / (1 + omega),                   u_i <- u_i + d_i / (gamma (1 + omega)^2)

    R acts on one client's model. It must be linear, and all clients share its draw: with
    `RandK(k)` they exchange k numbers each. The recurrence as written needs sum u_i = 0, so the
    clients send R(xh_i + u_i / tau), which changes nothing then and otherwise removes that sum.

    By default R is RandK with the share p of `Scaffnew`: about 2 / sqrt(L / mu) of the entries.
    As k shapes the program, traced constants get Bernoulli(p) instead, which has the same rate.
    """

    forms = (FEDERATED,)

    def bind(self, problem: Problem) -> Stepper:
        is_tunable = self.randomizer is None and is_concrete((self, problem))
        randomizer = self._tuned_rand_k(problem) if is_tunable else self._randomizer(problem)
        return self._general(Shared(randomizer, Blocks(problem))).bind(problem)

    def _tuned_rand_k(self, problem: Problem) -> Randomizer:
        with staying_concrete():
            coin = self._randomizer(problem)
        assert isinstance(coin, Bernoulli)
        if not is_concrete(coin):
            return coin
        entries = tree.size(problem.like) // (leading_length(problem.like) or 1)
        return RandK(math.ceil(entries * float(coin.p)))


class Scaffnew(Skipping):
    """min sum of f_i(x), by local steps and a round of averaging with probability p.

    It is `RandProxFL` with Bernoulli(p). By default p is about 2 / sqrt(L / mu), for the constants
    of one client; without strong convexity it is 0.1.
    """

    forms = (FEDERATED,)

    def bind(self, problem: Problem) -> Stepper:
        return self._general(Shared(self._randomizer(problem), Blocks(problem))).bind(problem)
