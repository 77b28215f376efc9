"""The descriptions of the primal-only methods."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx

from ..._core.checks import Requirement, require_scalar
from ..._core.devices import Layout
from ..._core.dtypes import with_precision
from ..._core.shapes import leading_length
from ..._core.xla.staging import staged
from ...functions import Point
from ...gradients import Estimator, Exact
from ...problem import Problem
from ...randomizers import Identity
from .._base import Stepper
from .._randprox import RandProx
from .._randprox_instances._base import Instance, Randomized
from .._randprox_instances._forms import CONSTRAINED, FEDERATED
from ._equations import Equations, NormalEquations
from ._gossip import Gossip, GossipRoot, Graph, as_graph
from ._stepper import PrimalOnlyStepper


class RandPriLiCo(Randomized):
    """min f(x) subject to Kx = b, stated with h = Point(b), keeping v = K'u in place of u.

        xh = x - gamma grad f(x) - gamma v,      d = tau R(W xh - a)
        v <- v + d / (1 + omega),                x <- xh - gamma d

    Here W = K'K and a = K'b. R must commute with every matrix, as `Bernoulli` does. By default
    it is Bernoulli, with the p of `RandProxSkip`. The solution's u is None.
    """

    forms = (CONSTRAINED,)

    def __check_init__(self) -> None:
        if self.randomizer is not None and not self.randomizer.is_all_or_nothing:
            raise ValueError(
                "RandPriLiCo needs a randomizer that commutes with W = K'K, such as Bernoulli. "
                f"{type(self.randomizer).__name__} would take v out of the range of W, and the "
                "run to a wrong point. RandProxLC takes any randomizer."
            )

    @staged
    def bind(self, problem: Problem) -> Stepper:
        general = self._general(self._randomizer(problem))
        return _bind(general, problem, NormalEquations(problem), problem)


class PriLiCoSGD(Instance):
    """min f(x) subject to Kx = b, stated with h = Point(b), keeping v = K'u in place of u.

        w = x - gamma G(x),      v <- v + tau (W(w - gamma v) - a),      x <- w - gamma v

    Here W = K'K, a = K'b, and G is the estimate that `gradient` makes. The solution's u is None.
    """

    gradient: Estimator = Exact()

    forms = (CONSTRAINED,)

    @staged
    def bind(self, problem: Problem) -> Stepper:
        self._require_form(problem)
        return _bind(self._general(Identity()), problem, NormalEquations(problem), problem)


class DESTROY(Instance):
    """min sum of f_i(x) over a graph, stated as Problem(f=Stacked(...), h=Consensus()).

        w_i = x_i - gamma G_i(x_i),      v_i <- v_i + tau sum_j W_ij (w_j - gamma v_j)
        x_i <- w_i - gamma v_i

    Each node hears from its neighbors only. The solution's u is None; `state.v` holds the
    multiplier of the consensus constraint, and a u0 for it must have a sum of 0.

    Args:
        graph: a connected graph, as pairs of nodes, for which W is the Laplacian; or a gossip
            matrix W, dense or sparse, which is symmetric and positive semidefinite and has the
            constants as its kernel. By default every node is linked to every other.
    """

    graph: Graph = eqx.field(default=None, converter=as_graph)

    forms = (FEDERATED,)

    def bind(self, problem: Problem) -> Stepper:
        stepper = self._bind_anywhere(problem)
        gossip = stepper.equations
        assert isinstance(gossip, Gossip)
        planned = gossip.on_devices(self.graph, Layout.of(problem, gossip.nodes.shape[0]))
        return stepper if planned is gossip else dataclasses.replace(stepper, equations=planned)

    @staged
    def _bind_anywhere(self, problem: Problem) -> PrimalOnlyStepper:
        self._require_form(problem)
        graph, n = with_precision(self.graph, problem.dtype), leading_length(problem.like) or 1
        gossip, conditions = Gossip.of(graph, n, problem.dtype)
        lifted = Problem(problem.f, h=Point(0.0), K=GossipRoot(gossip), like=problem.like)
        return _bind(self._general(Identity()), problem, gossip, lifted, conditions)


def _bind(
    general: RandProx,
    problem: Problem,
    equations: Equations,
    lifted: Problem,
    conditions: Sequence[Requirement] = (),
) -> PrimalOnlyStepper:
    if general.tau is not None:
        require_scalar("tau", general.tau)
    with_u = general.bind(lifted)
    return PrimalOnlyStepper(
        problem, with_u.gamma, with_u.tau, equations, with_u, tuple(conditions)
    )
