"""The independent answers of a case, on flat vectors, each with the accuracy it can claim."""

import warnings

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

EXACT = 1e-9
# An interior-point method gets the minimizer to about the root of its gap.
SOLVED_VALUE, SOLVED_POINT = 1e-6, 1e-4


def solve(objective, constraints=()):
    """The least value by Clarabel, as accurately as it will go; `inf` if infeasible."""
    for tolerance in (1e-12, 1e-10, 1e-8):
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                problem.solve(cp.CLARABEL, **options)
            except cp.SolverError:
                continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            break
    assert problem.status is not None, "CVXPY cannot solve the reference problem"
    return np.inf if "infeasible" in problem.status else problem.solution.opt_val


def _model(case, layout):
    flat = cp.Variable(layout.size)
    model = case.cvxpy(layout.unflatten(flat), *case.parameters)
    if isinstance(model, list):
        return flat, cp.Constant(0.0), model
    return (flat, *model) if isinstance(model, tuple) else (flat, model, [])


def value(case, layout, x):
    """The value at a point that is not on the edge of the domain, and its tolerance."""
    if case.value is not None:
        with np.errstate(all="ignore"):
            return float(case.value(layout.unflatten(x), *case.parameters)), EXACT
    flat, expression, constraints = _model(case, layout)
    parts = [expression, *(side for constraint in constraints for side in constraint.args)]
    conditions = [*constraints, *(condition for part in parts for condition in part.domain)]
    variables = {v.id for part in (expression, *conditions) for v in part.variables()}
    if variables <= {flat.id} and all(isinstance(c, Equality | Inequality) for c in conditions):
        flat.value = x
        with np.errstate(all="ignore"):
            inside = all(np.max(condition.violation()) <= EXACT for condition in conditions)
            return float(expression.value) if inside else np.inf, EXACT
    return solve(expression, [*constraints, flat == x]), SOLVED_VALUE


def prox(case, layout, v, step):
    """The prox and its tolerance; then the least value of its objective, if CVXPY found it."""
    if case.prox is not None:
        return layout.flatten(case.prox(layout.unflatten(v), step, *case.parameters)), EXACT, None
    flat, expression, constraints = _model(case, layout)
    least = solve(step * expression + cp.sum_squares(flat - v) / 2, constraints)
    return flat.value, SOLVED_POINT, least
