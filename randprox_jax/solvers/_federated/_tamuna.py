"""TAMUNA, and CompressedScaffnew, which is TAMUNA with every client in the cohort."""

import dataclasses

import equinox as eqx

from ..._core.checks import require_count
from ..._core.dtypes import as_optional_inexact
from ..._core.types import Scalar
from ...gradients import Oracle
from ...problem import Problem
from .._base import Stepper
from .._estimated import Forward
from ._base import LocalTraining, client_count, cohort_size
from ._tamuna_kernel import TAMUNAStepper, dual_gap


class TAMUNA(LocalTraining):
    """Local steps, and with probability p a round in which a cohort sends parts of its models.

        xh_i = x_i - gamma (grad f_i(x_i) + u_i)                        at every step
        xbar = sum of m_i xh_i / s,      x_i <- xbar                    in a round
        u_i <- u_i + (p chi / gamma) m_i (xh_i - xbar)

    The masks m_i pick, for each entry, s of the cohort's c clients, so that each sends s d / c of
    the d entries. chi = n (s - 1) / (s (n - 1)), for n clients. Only the local steps of a round's
    cohort matter, so the other clients rest. From Condat, Agarsky, Malinovsky and Richtarik (2023).

    Args:
        p: by default that at which the two terms of the rate meet; 0.1 without strong convexity.
        cohort: c, at most n.
        senders: s, from 2 to c.
        gradient: how each client estimates its gradient.
        gamma: the local step; by default about 2 / (L + mu), for the constants of a client.
        check_steps: set it to False to run with a gamma that no theorem covers.
    """

    p: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)
    _: dataclasses.KW_ONLY
    cohort: int = eqx.field(static=True, converter=lambda c: require_count("TAMUNA: cohort", c, 2))
    senders: int = eqx.field(static=True, converter=lambda s: require_count("senders", s, 2))

    def __check_init__(self) -> None:
        if self.senders > self.cohort:
            raise ValueError(f"TAMUNA: senders is {self.senders}, but the cohort is {self.cohort}")

    def _stepper(self, problem: Problem, oracle: Oracle) -> Stepper:
        cohort = cohort_size("TAMUNA", self.cohort, problem)
        return _stepper(self, problem, oracle, cohort, self.senders)


class CompressedScaffnew(LocalTraining):
    """`TAMUNA` with all n clients in every round, each sending s d / n of the d entries.

    With s = `senders` = n it is `Scaffnew`. From Condat, Agarsky and Richtarik (2022).
    """

    p: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)
    _: dataclasses.KW_ONLY
    senders: int = eqx.field(static=True, converter=lambda s: require_count("senders", s, 2))

    def _stepper(self, problem: Problem, oracle: Oracle) -> Stepper:
        if self.senders > (clients := client_count(problem)):
            raise ValueError(
                f"CompressedScaffnew: senders is {self.senders}, but there are {clients} clients"
            )
        return _stepper(self, problem, oracle, clients, self.senders)


def _stepper(
    solver: LocalTraining, problem: Problem, oracle: Oracle, cohort: int, senders: int
) -> Stepper:
    gap = dual_gap(client_count(problem), senders)
    fields = solver._local_fields(problem, oracle, Forward.of(problem, oracle), gap)
    return TAMUNAStepper(**fields, cohort=cohort, senders=senders)
