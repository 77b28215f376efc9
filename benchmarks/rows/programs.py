"""Small linear and quadratic programs from Netlib and from Maros and Meszaros, against MPAX."""

import statistics
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from ..comparison import compare, geometric_means
from ..harness import Figure, data_path
from ._cases import timed_one_by_one, warm

TITLE = "15 linear and quadratic programs, tolerance 1e-6"

TOLERANCE = 1e-6
# The relative error that the objective and the constraints may then have.
ACCURACY = 1e-4
# From Netlib's lp/data/readme, and from the README of Maros and Meszaros.
OPTIMA = {
    "netlib/afiro.mps": -4.6475314286e02,
    "netlib/adlittle.mps": 2.2549496316e05,
    "netlib/sc50a.mps": -6.4575077059e01,
    "netlib/blend.mps": -3.0812149846e01,
    "netlib/share2b.mps": -4.1573224074e02,
    "maros_meszaros/HS21.mat": -9.9960000e01,
    "maros_meszaros/HS35.mat": 1.1111111e-01,
    "maros_meszaros/HS118.mat": 6.6482045e02,
    "maros_meszaros/GENHS28.mat": 9.2717369e-01,
    "maros_meszaros/LOTSCHD.mat": 2.3984159e03,
    "maros_meszaros/QAFIRO.mat": -1.5907818e00,
    "maros_meszaros/DUAL1.mat": 3.5012966e-02,
    "maros_meszaros/PRIMAL1.mat": -3.5012965e-02,
    "maros_meszaros/DUALC1.mat": 6.1552508e03,
    "maros_meszaros/CVXQP1_S.mat": 1.1590718e04,
}


class Program(NamedTuple):
    """x'Px / 2 + q.x + offset, subject to lower <= Ax <= upper and the bounds. P may be None."""

    P: Any
    q: np.ndarray
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    offset: float

    def dense(self):
        return self._replace(P=None if self.P is None else self.P.toarray(), A=self.A.toarray())

    def as_problem(self):
        from randprox_jax import models

        if self.P is None:
            return models.linear_program(*self[1:])
        return models.quadratic_program(*self)


def read(path):
    """The program in an MPS or a MAT file."""
    return _read_mat(path) if path.suffix == ".mat" else _read_mps(path)


def _read_mps(path):
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    lp = highs.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    A = scipy.sparse.csc_array(entries, (lp.num_row_, lp.num_col_)).tocsr()
    rows = np.array(lp.row_lower_), np.array(lp.row_upper_)
    bounds = np.array(lp.col_lower_), np.array(lp.col_upper_)
    return Program(None, np.array(lp.col_cost_), A, *rows, bounds, lp.offset_)


def _read_mat(path):
    file = scipy.io.loadmat(path)
    q, r, lower, upper = (file[name].astype(float).ravel() for name in "qrlu")
    lower, upper = (np.where(abs(b) < 1e20, b, np.copysign(np.inf, b)) for b in (lower, upper))
    P, A = (scipy.sparse.csr_array(file[name], dtype=float) for name in "PA")
    # The last rows are the bounds on x.
    rows = len(lower) - len(q)
    return Program(P, q, A[:rows], lower[:rows], upper[:rows], (lower[rows:], upper[rows:]), r[0])


def _timed(solve, tiny):
    names = ["maros_meszaros/HS35.mat"] if tiny else OPTIMA
    # At these sizes both sides are faster with dense matrices.
    return timed_one_by_one({name: partial(solve, read(data_path(name)).dense()) for name in names})


def ours(tiny):
    import randprox_jax as rp

    return _timed(lambda program: rp.solve(program.as_problem(), rtol=TOLERANCE).x, tiny)


def ours_under_jit(tiny):
    import jax

    import randprox_jax as rp

    # As for MPAX, building and checking the problem is then traced, and not run in Python.
    solve = jax.jit(lambda program: rp.solve(program.as_problem(), rtol=TOLERANCE, throw=False).x)
    return _timed(solve, tiny)


def mpax(tiny):
    import jax
    import mpax

    # Without `jit` around it, MPAX traces its loops anew at every call.
    @jax.jit
    def optimize(P, *arrays):
        if P is None:
            method, program = mpax.r2HPDHG, mpax.create_lp(*arrays, use_sparse_matrix=False)
        else:
            method, program = mpax.raPDHG, mpax.create_qp(P, *arrays, use_sparse_matrix=False)
            program.is_lp = False
        return method(eps_abs=TOLERANCE, eps_rel=TOLERANCE).optimize(program).primal_solution

    def solve(program):
        P, q, A, lower, upper, bounds, _ = program
        is_equal = lower == upper
        above, below = (np.isfinite(side) & ~is_equal for side in (lower, upper))
        G, h = np.vstack([A[above], -A[below]]), np.concatenate([lower[above], -upper[below]])
        return optimize(P, q, A[is_equal], lower[is_equal], G, h, *bounds)

    return _timed(solve, tiny)


CONTENDERS = {"randprox-jax": ours, "randprox-jax under jit": ours_under_jit, "MPAX": mpax}


def error_of(program, x, optimum):
    """The relative error of the objective or of the constraints, whichever is more."""
    P, q, A, lower, upper, bounds, offset = program
    objective = q @ x + offset + (0 if P is None else x @ P @ x / 2)
    violation = np.concatenate([A @ x - np.clip(A @ x, lower, upper), x - np.clip(x, *bounds)])
    size = np.max(np.concatenate([abs(A) @ abs(x), abs(x)]))
    return max(abs(objective - optimum) / (abs(optimum) or 1), np.max(abs(violation)) / size)


def comparisons(answers):
    means = {name: geometric_means(results, results) for name, results in answers.items()}
    peers = {"MPAX": means.pop("MPAX")}
    return [compare("geometric mean", name, own, peers) for name, own in means.items()]


def figures(seconds, answers):
    errors, first, later = {}, {}, {}
    for contender, results in answers.items():
        errors[contender] = max(
            error_of(read(data_path(name)), x, OPTIMA[name]) for name, (x, _) in results.items()
        )
        times = [times for _, times in results.values()]
        first[contender] = statistics.geometric_mean(own[0] for own in times)
        later[contender] = statistics.geometric_mean(map(warm, times))
    assert max(errors.values()) <= ACCURACY, errors
    return [
        *(
            Figure(f"{call}, geometric mean, times MPAX's", own[name] / own["MPAX"], at_most=most)
            for call, own, name, most in [
                ("first call", first, "randprox-jax", 1),
                ("warm call", later, "randprox-jax", 1),
                ("first call under jit", first, "randprox-jax under jit", None),
                ("warm call under jit", later, "randprox-jax under jit", None),
            ]
        ),
        *(Figure(f"largest relative error of {name}", error) for name, error in errors.items()),
    ]
