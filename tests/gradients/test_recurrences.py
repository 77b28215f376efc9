"""Each method against a NumPy transcription of its paper's recurrence, draw for draw."""

import jax
import numpy as np
import optax
import pytest

import randprox_jax as rp
from randprox_jax import PD3O, CondatVu, LiCoSGD, functions as fn
from randprox_jax.gradients import SGD
from tests.gradients.shared import DIFFERENCE as K, ESTIMATORS, A, B, N, quickly

GAMMA, TAU, STEPS = 0.004, 20.0, 25
SPARSITY, FUSION, TARGET = 2.0, 1.0, np.array([0.3, -0.2])
X0, U0 = np.array([1.0, -0.02, 0.5]), np.array([0.2, -0.4])


def _terms(x):
    """The gradients of the terms of which f is the mean."""
    return N * A * (A @ x - B)[:, None]


def _estimator(name, x0):
    """(x, draw) -> G(x), with its own memory."""
    table = _terms(x0)

    def estimate(x, draw):
        rows, refresh = (draw[0], draw[1].heads) if name == "SVRG" else (draw, False)
        if name in ("exact", "SGD"):
            return _terms(x)[rows].mean(axis=0)
        gradient = (_terms(x) - table)[rows].mean(axis=0) + table.mean(axis=0)
        if name == "SAGA":
            table[rows] = _terms(x)[rows]
        if refresh:
            table[:] = _terms(x)
        return gradient

    return estimate


def _prox_g(v, gamma=GAMMA):
    return np.sign(v) * np.maximum(abs(v) - gamma * SPARSITY, 0)


def _prox_conjugate(v):
    return np.clip(v, -FUSION, FUSION)


def pddy(name, draws):
    # The paper's step starts with the dual update, and ours just after it.
    x, u, p, G = X0, U0, X0 + GAMMA * K.T @ U0, _estimator(name, X0)
    for draw, _ in draws:
        p = p + _prox_g(2 * x - p - GAMMA * G(x, draw)) - x
        u = _prox_conjugate(u + TAU * K @ (p - GAMMA * K.T @ u))
        x = p - GAMMA * K.T @ u
    return x, u


def pd3o(name, draws):
    p, u = X0 - GAMMA * (A.T @ (A @ X0 - B) + K.T @ U0), U0
    G = _estimator(name, _prox_g(p))
    for draw in draws:
        x = _prox_g(p)
        w = x - GAMMA * G(x, draw)
        u = _prox_conjugate(u + TAU * K @ (w + x - p - GAMMA * K.T @ u))
        p = w - GAMMA * K.T @ u
    return _prox_g(p), u


def condat_vu_1(name, draws, factor=lambda t: 1):
    x, u, G = X0, U0, _estimator(name, X0)
    for t, draw in enumerate(draws):
        gamma, tau = GAMMA * factor(t), TAU / factor(t)
        x, old = _prox_g(x - gamma * G(x, draw) - gamma * K.T @ u, gamma), x
        u = _prox_conjugate(u + tau * K @ (2 * x - old))
    return x, u


def condat_vu_2(name, draws):
    x, u, G = X0, U0, _estimator(name, X0)
    for draw in draws:
        u, old = _prox_conjugate(u + TAU * K @ x), u
        x = _prox_g(x - GAMMA * G(x, draw) - GAMMA * K.T @ (2 * u - old))
    return x, u


def licosgd(name, draws, factor=lambda t: 1):
    x, u, G = X0, U0, _estimator(name, X0)
    for t, (draw, _) in enumerate(draws):
        gamma, tau = GAMMA * factor(t), TAU / factor(t)
        w = x - gamma * G(x, draw)
        u = u + tau * (K @ (w - gamma * K.T @ u) - TARGET)
        x = w - gamma * K.T @ u
    return x, u


METHODS = {
    pddy: rp.PDDY,
    pd3o: PD3O,
    condat_vu_1: CondatVu,
    condat_vu_2: lambda **options: CondatVu(form=2, **options),
    licosgd: LiCoSGD,
}


def _assert_same_path(transcription, name, estimator, *options):
    f = fn.LeastSquares(A, B)
    problem = rp.Problem(f, fn.L1Norm(SPARSITY), fn.L1Norm(FUSION), K)
    problem = rp.Problem(f, h=fn.Point(TARGET), K=K) if transcription is licosgd else problem
    solver = METHODS[transcription](gradient=estimator, gamma=GAMMA, tau=TAU)

    @quickly
    def run(problem, picks):
        stepper = solver.bind(problem)
        draws = jax.tree.map(lambda a: a[picks % len(a)], stepper.outcomes().draws)
        step = lambda state, draw: (stepper.apply(state, draw), None)  # noqa: E731
        return jax.lax.scan(step, stepper.init(X0, U0), draws, length=STEPS)[0], draws

    state, draws = jax.device_get(run(problem, np.random.default_rng(0).integers(999, size=STEPS)))
    draws = [jax.tree.map(lambda a, t=t: a[t], draws) for t in range(STEPS)]
    x, u = transcription(name, draws, *options)
    np.testing.assert_allclose(state.x, x, atol=1e-12)
    np.testing.assert_allclose(state.u, u, atol=1e-10)


def _case(method, name):
    """By default each method runs with one estimator, and each estimator with some method."""
    is_default = list(METHODS).index(method) % 4 == list(ESTIMATORS).index(name) ^ 2
    return pytest.param(method, name, marks=() if is_default else pytest.mark.slow)


@pytest.mark.parametrize(("method", "name"), [_case(m, e) for m in METHODS for e in ESTIMATORS])
def test_it_is_the_printed_recurrence(method, name):
    _assert_same_path(method, name, ESTIMATORS[name](2))


@pytest.mark.parametrize("method", [licosgd, condat_vu_1])
def test_a_schedule_shortens_gamma_and_lengthens_tau(method):
    estimator = SGD(2, schedule=optax.exponential_decay(1.0, 1, 0.5, end_value=1 / 16))
    _assert_same_path(method, "SGD", estimator, lambda t: max(0.5**t, 1 / 16))
