"""Whether the residuals of a trial are small."""

from collections.abc import Callable

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import tree
from .._core.types import Scalar, Vector
from .._core.xla.batching import either
from ._certificates import can_be_unbounded
from ._check import OptimalityCheck, Trial
from ._tolerance import Tolerance, Verdict


def judge_residuals(
    optimality: OptimalityCheck,
    tolerance: Tolerance,
    trial: Trial,
    data_sizes: Float[Array, "2"],
    modeled: Callable[[Vector], Vector] | None,
) -> tuple[Verdict, Verdict]:
    """The primal and the dual verdict. `modeled` is what stood in for the gradient of f."""
    # The dual terms include grad f(0), so they can only vanish where that does.
    can_vanish = tree.every(lambda leaf: leaf == 0, optimality.gradient_at_zero)
    judge = tolerance.judge
    primal = judge(trial.primal, data_sizes[0])
    dual = judge(trial.dual, data_sizes[1] * can_vanish)
    problem = optimality.problem
    if modeled is not None:
        # A model can fail a point, but only f itself can pass one.
        def by_f_itself() -> Verdict:
            missed = tree.subtract(problem.f.grad(trial.x), modeled(trial.x))
            residual = trial.dual._replace(value=tree.add(trial.dual.value, missed))
            return judge(residual, data_sizes[1] * can_vanish)

        dual = either(primal.is_met & dual.is_met, by_f_itself, lambda: dual)
    if not problem.has("f"):
        # Under a constraint, the size of the subgradients grows with the step that measured it.
        is_doubted = dual.only_vanished & ~primal.only_vanished
        rests = either(is_doubted, lambda: optimality.minimizes_terms(trial), lambda: ~is_doubted)
        dual = dual._replace(is_met=dual.is_met & rests)
    if trial.u is None or not (problem.has("h") and can_be_unbounded(problem)):
        return primal, dual
    # Under a linear term, the size of the data grows with the step that measured it.
    is_in_doubt = primal.only_vanished & ~dual.only_vanished
    fits = lax.cond(
        eqxi.unvmap_any(is_in_doubt),
        lambda: optimality.fits_zero(trial),
        lambda: jnp.array(True),
    )
    return primal._replace(is_met=primal.is_met & (fits | ~is_in_doubt)), dual


def worth_of_vanished(trial: Trial, primal: Verdict, dual: Verdict) -> Scalar:
    """The error in the objective that terms leave which are only rounding beside the data."""
    # Where every term has vanished, so has all that the error could be measured against.
    is_all = dual.only_vanished & (primal.only_vanished | (primal.size == 0))
    price = 0 if trial.u is None else tree.norm(trial.u)
    return jnp.where(is_all, jnp.inf, jnp.where(primal.only_vanished, 4 * price * primal.size, 0))
