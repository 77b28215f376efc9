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
from ...problem import Blocks, Problem
from ...randomizers import Identity
from .._base import Stepper
from .._randprox import RandProx
from .._randprox_instances._base import Instance, Randomized
from .._randprox_instances._forms import CONSTRAINED, FEDERATED
from ._equations import Equations, NormalEquations
from ._gossip import Gossip, Graph, as_graph
from ._gram import Gram, RootEquations, SquareRoot
from ._sketches import as_sketch, commutes
from ._stepper import PrimalOnlyStepper


class RandPriLiCo(Randomized):
    """min f(x) subject to Kx = b, stated with h = Point(b), keeping v = K'u in place of u.

        xh = x - gamma grad f(x) - gamma v,      d = tau R(W xh - a)
        v <- v + d / (1 + omega),                x <- xh - gamma d

    Here W = K'K and a = K'b. The solution's u is None.

    Args:
        randomizer: a linear R that commutes with W, which is tested. Its blocks are the rows of x,
            and `RandK` keeps the same entries in each. By default it is Bernoulli, with the p of
            `RandProxSkip`.
        gram: whether the problem's K and b are already W and a, for a symmetric and positive
            semidefinite W.
    """

    gram: bool = eqx.field(default=False, static=True, kw_only=True)

    forms = (CONSTRAINED,)

    def __check_init__(self) -> None:
        sketch = self.randomizer
        if sketch is not None and not (sketch.is_linear or sketch.is_all_or_nothing):
            raise ValueError(
                "RandPriLiCo needs a linear randomizer that commutes with W, such as Bernoulli, "
                f"and {type(sketch).__name__} is not marked `is_linear`. RandProxLC takes any."
            )

    @staged
    def bind(self, problem: Problem) -> Stepper:
        self._require_form(problem)
        if self.randomizer is None or self.randomizer.is_all_or_nothing:
            equations, lifted, conditions = _lift(problem, self.gram)
            general = self._general(self._randomizer(lifted))
            return _bind(general, problem, equations, lifted, conditions)
        gram, conditions = Gram.of(problem, self.gram)
        blocks = Blocks(lifted := _with_square_root(problem, gram))
        sketch = as_sketch(self.randomizer, blocks).bind(blocks)
        conditions.append(commutes(sketch, blocks, gram))
        return _bind(self._general(sketch), problem, gram, lifted, conditions)


class PriLiCoSGD(Instance):
    """min f(x) subject to Kx = b, stated with h = Point(b), keeping v = K'u in place of u.

        w = x - gamma G(x),      v <- v + tau (W(w - gamma v) - a),      x <- w - gamma v

    Here W = K'K, a = K'b, and G is the estimate that `gradient` makes. The solution's u is None.

    Args:
        gram: whether the problem's K and b are already W and a, for a symmetric and positive
            semidefinite W.
    """

    gradient: Estimator = Exact()
    gram: bool = eqx.field(default=False, static=True, kw_only=True)

    forms = (CONSTRAINED,)

    @staged
    def bind(self, problem: Problem) -> Stepper:
        self._require_form(problem)
        return _bind(self._general(Identity()), problem, *_lift(problem, self.gram))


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
        lifted = _with_square_root(problem, gossip)
        return _bind(self._general(Identity()), problem, gossip, lifted, conditions)


def _with_square_root(problem: Problem, equations: RootEquations) -> Problem:
    # No step of this problem is taken, and its steps and theorems do not depend on b.
    return Problem(problem.f, h=Point(0.0), K=SquareRoot(equations), like=problem.like)


def _lift(problem: Problem, is_gram: bool) -> tuple[Equations, Problem, list[Requirement]]:
    """The equations Wx = a, the problem with K'K = W, and the conditions on W."""
    if not is_gram:
        return NormalEquations(problem), problem, []
    equations, conditions = Gram.of(problem, is_given=True)
    return equations, _with_square_root(problem, equations), conditions


def _bind(
    general: RandProx,
    problem: Problem,
    equations: Equations,
    lifted: Problem,
    conditions: Sequence[Requirement],
) -> PrimalOnlyStepper:
    if general.tau is not None:
        require_scalar("tau", general.tau)
    with_u = general.bind(lifted)
    return PrimalOnlyStepper(
        problem, with_u.gamma, with_u.tau, equations, with_u, tuple(conditions)
    )
