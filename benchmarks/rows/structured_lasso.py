"""Fused and overlapping group lassos on LIBSVM data, against copt, PyProximal and CVXPY.

Two peers are helped by the known optimum. PyProximal gets the best step size and number of steps
for each problem, and copt is stopped as soon as it is accurate, or else after `MOST_STEPS`.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np

from ..harness import Figure, libsvm
from ._cases import timed_one_by_one, warm

TITLE = "fused and overlapping group lasso on mushrooms and a9a, objective within 1e-6"

ACCURACY = 1e-6
# The weight of each penalty, per sample.
WEIGHT = 1e-3
GROUP_SIZE, OVERLAP = 10, 2
# The loosest power of ten that is accurate enough on all four problems.
OUR_RTOL = 1e-3
MOST_STEPS = 2000
SPEEDUPS = {"PyProximal": 2, "copt": 3, "CVXPY": 3}


class Case(NamedTuple):
    """|Ax - b|^2 / 2 + weight times the sum of |x[group]|, or else of |x|_1 and |diff(x)|_1."""

    A: Any
    b: np.ndarray
    weight: float
    groups: np.ndarray | None

    def penalty(self, x):
        if self.groups is None:
            return self.weight * (abs(x).sum() + abs(np.diff(x)).sum())
        return self.weight * np.linalg.norm(x[self.groups], axis=1).sum()


def _cases(tiny):
    cases = {}
    for name in ["heart_scale"] if tiny else ["mushrooms", "a9a"]:
        A, labels = libsvm(name)
        b, (samples, size) = np.where(labels == labels.max(), 1.0, -1.0), A.shape
        starts = np.arange(0, size - GROUP_SIZE + 1, GROUP_SIZE - OVERLAP)
        groups = np.add.outer(starts, np.arange(GROUP_SIZE))
        cases[f"fused lasso on {name}"] = Case(A, b, WEIGHT * samples, None)
        cases[f"group lasso on {name}"] = Case(A, b, WEIGHT * samples, groups)
    return cases


def _minimize(case, A, b, **options):
    import cvxpy as cp

    x = cp.Variable(A.shape[1])
    if case.groups is None:
        penalty = cp.norm1(x) + cp.norm1(cp.diff(x))
    else:
        penalty = cp.sum(cp.norm(x[case.groups], axis=1))
    objective = cp.sum_squares(A @ x - b) / 2 + case.weight * penalty
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, **options)
    return x.value


def _judge(case):
    """x -> the relative error of its objective."""
    # The triangle of [A b] gives the same loss with few rows.
    triangle = np.linalg.qr(np.column_stack([case.A.toarray(), case.b]), mode="r")
    A, b = triangle[:, :-1], triangle[:, -1]

    def objective(x):
        return np.sum((A @ x - b) ** 2) / 2 + case.penalty(x)

    optimum = objective(_minimize(case, A, b, tol_gap_abs=1e-10, tol_gap_rel=1e-10))
    return lambda x: abs(objective(x) / optimum - 1)


def _steps_needed(run, error, most):
    """The first count of steps at which `run(steps, callback)` is accurate; None beyond `most`."""
    errors = []

    def watch(x):
        errors.append(error(x))
        if errors[-1] <= ACCURACY:
            raise StopIteration

    with contextlib.suppress(StopIteration):
        run(most, watch)
    return len(errors) if errors[-1] <= ACCURACY else None


def ours(tiny):
    import randprox_jax as rp

    def solve(A, b, weight, groups):
        if groups is None:
            return rp.solve(rp.models.fused_lasso(A, b, weight, weight), rtol=OUR_RTOL).x
        return rp.solve(rp.models.overlapping_group_lasso(A, b, groups, weight), rtol=OUR_RTOL).x

    cases = _cases(tiny).items()
    return timed_one_by_one({name: functools.partial(solve, *case) for name, case in cases})


def copt(tiny):
    import copt
    from copt import loss, penalty

    def run(case, error):
        """Three-operator splitting with its adaptive step. Every other group makes one prox."""
        A, b, weight, groups = case
        weight, size = weight / len(b), A.shape[1]
        if groups is None:
            first, second = penalty.FusedLasso(weight), penalty.L1Norm(weight)
        else:
            first, second = (penalty.GroupL1(weight, list(groups[at::2])) for at in (0, 1))
        return copt.minimize_three_split(
            loss.SquareLoss(A, b).f_grad,
            np.zeros(size),
            first.prox,
            second.prox,
            tol=0,
            max_iter=MOST_STEPS,
            h_Lipschitz=weight * size**0.5,
            callback=lambda values: bool(values["it"] % 10 or error(values["x"]) > ACCURACY),
        ).x

    # Numba compiles this prox at its first call.
    penalty.FusedLasso(1.0).prox(np.zeros(3), 1.0)
    cases = _cases(tiny).items()
    return timed_one_by_one({name: functools.partial(run, c, _judge(c)) for name, c in cases})


def pyproximal(tiny):
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    def run(case, tau, steps, watch=None):
        """Chambolle and Pock's method, with the prox of the loss from its factorized A'A."""
        A, b, weight, groups = case
        identity = np.eye(A.shape[1])
        loss = pyproximal.L2(pylops.MatrixMult(A), b, densesolver="factorize")
        if groups is None:
            K, h = np.vstack([identity, np.diff(identity, axis=0)]), pyproximal.L1(weight)
        else:
            K, h = identity[groups.T.ravel()], pyproximal.L21(GROUP_SIZE, weight)
        mu, x = 0.99 / (tau * (5 if groups is None else 2)), np.zeros(A.shape[1])
        return PrimalDual(loss, h, pylops.MatrixMult(K), x, tau, mu, niter=steps, callback=watch)

    def tuned(case):
        error, best, fewest = _judge(case), None, MOST_STEPS
        for tau in np.geomspace(1e-2, 1, 5) / case.weight:
            if steps := _steps_needed(functools.partial(run, case, tau), error, fewest):
                best, fewest = tau, steps
        return functools.partial(run, case, best, fewest)

    return timed_one_by_one({name: tuned(case) for name, case in _cases(tiny).items()})


def cvxpy(tiny):
    import cvxpy  # noqa: F401

    solve, cases = functools.partial(_minimize, tol_gap_rel=ACCURACY), _cases(tiny).items()
    return timed_one_by_one({name: functools.partial(solve, c, c.A, c.b) for name, c in cases})


CONTENDERS = {"randprox-jax": ours, "PyProximal": pyproximal, "copt": copt, "CVXPY": cvxpy}
ONCE = ("copt", "CVXPY")


def figures(seconds, answers):
    shown = []
    for name, case in _cases(tiny=len(answers["copt"]) < 4).items():
        error = _judge(case)
        errors = {contender: error(own[name][0]) for contender, own in answers.items()}
        if errors["copt"] > ACCURACY:
            shown.append(Figure(f"{name}, error at which copt was stopped", errors.pop("copt")))
        assert max(errors.values()) <= ACCURACY, (name, errors)
        times = {contender: warm(own[name][1]) for contender, own in answers.items()}
        own = times.pop("randprox-jax")
        shown += [
            Figure(f"{name}, times faster than {peer}", time / own, at_least=SPEEDUPS[peer])
            for peer, time in times.items()
        ]
    return shown
