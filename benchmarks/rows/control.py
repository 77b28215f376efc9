"""Model predictive control of a random linear system with limited inputs, against OSQP."""

from functools import partial

import numpy as np
import scipy.sparse

from ..harness import Figure
from . import _conic
from ._cases import timed_one_by_one, warm
from .programs import TOLERANCE, Program, error_of

TITLE = "control of a linear system, about 600 unknowns, from a cold start"

SIZES = {"8 states, 50 steps": (8, 4, 50), "20 states, 20 steps": (20, 10, 20)}
ACCURACY = 1e-5


def _program(states, inputs, horizon):
    """The unknowns are all states, and then all inputs."""
    random = np.random.default_rng(0)
    A = np.eye(states) + 0.1 * random.normal(size=(states, states))
    A, B = A / abs(np.linalg.eigvals(A)).max(), random.normal(size=(states, inputs))
    earlier, n = scipy.sparse.eye_array(horizon + 1, k=-1).tocsr(), (horizon + 1) * states
    blocks = scipy.sparse.kron(earlier, A), scipy.sparse.kron(earlier[:, :-1], B)
    rows = scipy.sparse.hstack([scipy.sparse.eye_array(n) - blocks[0], -blocks[1]], "csr")
    rows.eliminate_zeros()
    sides = np.pad(5 * random.normal(size=states), (0, n - states))
    limits = np.r_[np.full(n, np.inf), np.full(horizon * inputs, 0.1)]
    P = scipy.sparse.diags_array(np.where(limits < np.inf, 0.1, 1.0), format="csr")
    return Program(P, np.zeros(len(limits)), rows, sides, sides, (-limits, limits), 0.0)


def _timed(prepare, tiny):
    sizes = {"tiny": (4, 2, 25)} if tiny else SIZES
    return timed_one_by_one({name: prepare(_program(*size)) for name, size in sizes.items()})


def _ours(program, is_jitted):
    import jax

    import randprox_jax as rp

    K, f = rp.operators.as_operator(program.A), rp.functions.SquaredNorm(program.P.diagonal())

    def solve(sides):
        problem = rp.Problem(f, rp.functions.Box(*program.bounds), rp.functions.Point(sides), K)
        return rp.solve(problem, rtol=TOLERANCE, throw=False).x

    return partial(jax.jit(solve) if is_jitted else solve, program.lower)


def _peer(solve):
    return partial(_timed, lambda program: partial(solve, program, TOLERANCE))


CONTENDERS = {
    "randprox-jax under jit": partial(_timed, partial(_ours, is_jitted=True)),
    "randprox-jax on the host": partial(_timed, partial(_ours, is_jitted=False)),
    "OSQP": _peer(_conic.osqp),
    "PIQP": _peer(_conic.piqp),
    "Clarabel": _peer(_conic.clarabel),
}


def figures(seconds, answers):
    found = []
    for name in answers["OSQP"]:
        program = _program(*SIZES.get(name, (4, 2, 25)))
        best = _conic.clarabel(program, 1e-10)
        for contender, results in answers.items():
            error = error_of(program, results[name][0], best @ program.P @ best / 2)
            assert error <= ACCURACY, (contender, name, error)
        times = {contender: warm(results[name][1]) for contender, results in answers.items()}
        for own, most in (("under jit", 2), ("on the host", None)):
            ratio = times[f"randprox-jax {own}"] / times["OSQP"]
            found.append(Figure(f"{name}: {own}, times OSQP's", ratio, at_most=most))
    return found
