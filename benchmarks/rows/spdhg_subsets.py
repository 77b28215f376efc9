"""SPDHG on ten subsets of the angles of a sparse projector, against the same loop in SciPy."""

import numpy as np

from ..harness import Figure
from ._projector import scan

TITLE = "SPDHG on 10 subsets of a 128 x 128 projector, 50 passes"
SUBSETS, STEPS, GAMMA = 10, 500, 1e-3


def _subsets(tiny):
    """Each subset's matrix, measurements and dual step."""
    problem = scan(16, 10) if tiny else scan(128, 60)
    angles = np.arange(len(problem.b)) // (len(problem.b) // problem.angles)
    parts = []
    for number in range(SUBSETS):
        A, b = (own[angles % SUBSETS == number] for own in (problem.A, problem.b))
        squared_norm = A.sum(0).max() * A.sum(1).max()
        parts.append((A, b, 1 / (SUBSETS * GAMMA * squared_norm)))
    return parts


def _stepper(tiny):
    import randprox_jax as rp
    from randprox_jax import functions as fn

    matrices, measured, taus = zip(*_subsets(tiny), strict=True)
    h = tuple(fn.SquaredNorm(center=b) for b in measured)
    problem = rp.Problem(g=fn.NonNegative(), h=h, K=matrices)
    return rp.SPDHG(gamma=GAMMA, tau=np.array(taus)).bind(problem)


def ours(tiny):
    import jax

    stepper, key = _stepper(tiny), jax.random.key(0)
    start = stepper.init()
    return lambda: np.concatenate(stepper.advance(start, key, STEPS).u)


def by_hand(tiny):
    """It takes the draws that ours does, so that the two must agree."""
    import jax

    stepper, key = _stepper(tiny), jax.random.key(0)
    draws = jax.vmap(lambda t: stepper.draw(jax.random.fold_in(key, t))[1][0])(np.arange(STEPS))
    draws, parts = draws.tolist(), [(A, A.T, b, tau) for A, b, tau in _subsets(tiny)]

    def run():
        u = [np.zeros(len(b)) for _, _, b, _ in parts]
        x = v = ahead = np.zeros(parts[0][0].shape[1])
        for j in draws:
            A, transposed, b, tau = parts[j]
            x = np.maximum(x - GAMMA * ahead, 0)
            new = (u[j] + tau * (A @ x - b)) / (1 + tau)
            shift, u[j] = transposed @ (new - u[j]), new
            v = v + shift
            ahead = v + SUBSETS * shift
        return np.concatenate(u)

    return run


CONTENDERS = {"randprox-jax": ours, "NumPy and SciPy": by_hand}


def figures(seconds, answers):
    np.testing.assert_allclose(answers["randprox-jax"], answers["NumPy and SciPy"], atol=1e-9)
    ratio = seconds["randprox-jax"] / seconds["NumPy and SciPy"]
    return [Figure("time over that of the loop by hand", ratio, at_most=1.3)]
