"""TAMUNA, CompressedScaffnew, LoCoDL, EF21, Scaffold and FedAvg."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from randprox_jax.randomizers import Bernoulli, Chain, NaturalCompression, RandK

N, M, D, RIDGE, STEPS = 5, 6, 4, 0.5, 40
random, KEY = np.random.default_rng(0), jax.random.key(1)
A = random.normal(size=(N, M, D)) + np.arange(N)[:, None, None] / 4
LABELS, START = np.sign(random.normal(size=(N, M))), random.normal(size=D)
X0 = np.tile(START, (N, 1))
SMOOTHNESS = np.linalg.norm(A, 2, axis=(1, 2)) ** 2 / 4 + RIDGE


def loss(A, labels):
    return fn.Composed(fn.Logistic(labels), A) + fn.SquaredNorm(RIDGE)


def problem():
    return rp.models.federated_learning(loss, A, LABELS)


def gradient(i, x, rows=range(M)):
    a, y = A[i, rows], LABELS[i, rows]
    return M / len(a) * (-y / (1 + np.exp(y * (a @ x)))) @ a + RIDGE * x


def gradients(x):
    return np.array([gradient(i, x[i]) for i in range(N)])


def draws(stepper, steps=STEPS):
    stacked = jax.jit(jax.vmap(lambda t: stepper.draw(jax.random.fold_in(KEY, t))))
    stacked = jax.device_get(stacked(np.arange(steps)))
    return [jax.tree.map(lambda a, t=t: a[t], stacked) for t in range(steps)]


@jax.jit
def by_apply(stepper):
    def step(t, state):
        return stepper.step(state, jax.random.fold_in(KEY, t))

    return jax.lax.fori_loop(0, STEPS, step, stepper.init(X0))


def assert_ends_at(stepper, x, u):
    for state in (by_apply(stepper), stepper.advance(stepper.init(X0), KEY, STEPS)):
        assert_allclose(state.x, np.broadcast_to(x, (N, D)), atol=1e-12)
        assert_allclose(state.u, u, atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "c", "s"),
    [
        (rp.TAMUNA(0.3, cohort=3, senders=2), 3, 2),
        (rp.CompressedScaffnew(0.3, senders=3), N, 3),
        pytest.param(
            rp.TAMUNA(0.3, cohort=3, senders=2, gradient=SGD(2)), 3, 2, marks=pytest.mark.slow
        ),
    ],
)
def test_tamuna_is_its_transcription(solver, c, s):
    stepper = solver.bind(problem())
    gamma, chi = float(stepper.gamma), N * (s - 1) / (s * (N - 1))
    template = np.zeros((c, D))
    for one in range(s * D):
        template[one % c, one // s] = 1
    x, u = X0, np.zeros((N, D))
    for draw in draws(stepper):
        rows = [range(M)] * N if stepper.oracle.is_exact else draw.gradient.reshape(N, -1) % M
        x = x - gamma * (np.array([gradient(i, x[i], rows[i]) for i in range(N)]) + u)
        if draw.coin.heads:
            masks = np.zeros((N, D))
            masks[draw.cohort] = template
            mean = (masks * x).sum(0) / s
            x, u = np.tile(mean, (N, 1)), u + 0.3 * chi / gamma * masks * (x - mean)
    assert np.ptp(x, axis=0).max() > 0, "The run should end between two rounds."
    assert_ends_at(stepper, x, u)


def test_locodl_is_its_transcription():
    stepper = rp.LoCoDL(RandK(2), 0.3).bind(problem())
    gamma, omega, half = float(stepper.gamma), D / 2 - 1, RIDGE / 2
    rho = 1 / (1 + omega / N)
    step = 0.3 * rho / (gamma * (1 + 2 * omega))
    x, y, v, u = X0, START, -half * START, half * X0
    for draw in draws(stepper):
        x, y = x - gamma * (gradients(x) - half * x + u), y - gamma * (half * y + v)
        if draw.coin.heads:
            d = np.zeros((N, D))
            for i, kept in enumerate(draw.compressors[0]):
                d[i, kept] = D / 2 * (x[i] - y)[kept]
            mean = d.sum(0) / (2 * N)
            x, y = (1 - rho) * x + rho * (y + mean), y + rho * mean
            u, v = u + step * (d - mean), v - step * mean
    assert_ends_at(stepper, x, u + v)


def test_ef21_is_its_transcription():
    stepper = rp.EF21(2).bind(problem())
    theta = 1 - np.sqrt(1 - 2 / D)
    beta = (1 - 2 / D) / theta
    gamma = 1 / (SMOOTHNESS.mean() + np.sqrt(np.mean(SMOOTHNESS**2) * 2 * beta / theta))
    assert stepper.gamma == pytest.approx(gamma, rel=1e-6)
    x, m = START, np.zeros((N, D))
    for _ in range(STEPS):
        x = x - float(stepper.gamma) * m.mean(0)
        for i in range(N):
            change = gradient(i, x) - m[i]
            kept = np.argsort(-abs(change))[:2]
            m[i, kept] += change[kept]
    assert_ends_at(stepper, x, m.mean(0) - m)


@pytest.mark.parametrize(("method", "cohort"), [(rp.Scaffold, 2), (rp.FedAvg, 2)])
def test_a_baseline_is_its_transcription(method, cohort):
    stepper = method(3, cohort=cohort, gamma=0.05).bind(problem())
    x, c, seen = START, np.zeros((N, D)), np.zeros((N, D))
    for draw in draws(stepper):
        mean, ends = c.mean(0), []
        for i in draw.cohort:
            y = x
            for _ in range(3):
                y = y - 0.05 * (gradient(i, y) - c[i] + mean)
            seen[i] = c[i] - mean + (x - y) / (3 * 0.05)
            c[i] = seen[i] * (method is rp.Scaffold)
            ends.append(y)
        x = np.mean(ends, axis=0)
    assert_ends_at(stepper, x, seen.mean(0) - seen)


def test_the_default_steps_are_the_papers():
    L, q = SMOOTHNESS.max(), lambda gamma, mu: (1 - gamma * mu) ** 2
    stepper = rp.TAMUNA(cohort=4, senders=4).bind(problem())
    gamma, chi = 2 / (L + RIDGE), N * 3 / (4 * (N - 1))
    p = np.sqrt((1 - q(gamma, RIDGE)) * (N - 1) / (chi * 3))
    assert_allclose([stepper.gamma, stepper.p], [gamma, p], rtol=1e-6)
    stepper = rp.LoCoDL(NaturalCompression()).bind(problem())
    p = np.sqrt((1 - q(2 / L, RIDGE / 2)) * (1 + 2 / 8) * (1 + 1 / 8 / N))
    assert_allclose([stepper.gamma, stepper.p], [2 / L, p], rtol=1e-6)


def test_a_cohort_and_its_order_are_uniform():
    stepper = rp.TAMUNA(0.3, cohort=3, senders=2).bind(problem())
    _, counts = np.unique([d.cohort for d in draws(stepper, 6000)], axis=0, return_counts=True)
    assert len(counts) == 60
    assert np.sum((counts - 100) ** 2 / 100) < 59 + 4 * np.sqrt(2 * 59)


@pytest.mark.parametrize(
    "solver", [rp.TAMUNA(0.3, cohort=2, senders=2, gamma=0.1), rp.Scaffold(3, cohort=2, gamma=0.1)]
)
def test_clients_outside_the_cohort_do_no_work(solver):
    calls = []

    class Counted(fn.Function):
        center: jax.Array
        smoothness = property(lambda self: 1.0)

        def __call__(self, x):
            return jnp.sum((x - self.center) ** 2) / 2

        def grad(self, x):
            jax.debug.callback(lambda _: calls.append(1), x)
            return x - self.center

    counted = rp.models.federated_learning(Counted, random.normal(size=(50, 2)), like=2)
    stepper = solver.bind(counted)
    steps = 1 + max(t for t, draw in enumerate(draws(stepper)) if stepper.work(draw).rounds)
    stepper.advance(stepper.init(), KEY, steps).x.block_until_ready()
    jax.effects_barrier()
    assert len(calls) == 2 * steps * getattr(solver, "local_steps", 1)


ESTIMATING = {
    "TAMUNA, SAGA": rp.TAMUNA(0.3, cohort=3, senders=2, gradient=SAGA(2)),
    "TAMUNA, SVRG": rp.TAMUNA(0.3, cohort=3, senders=2, gradient=LooplessSVRG(2)),
    "Scaffold, SVRG": rp.Scaffold(3, cohort=2, gradient=LooplessSVRG(2)),
    "LoCoDL, SAGA": rp.LoCoDL(Chain(RandK(2), Bernoulli(0.8)), gradient=SAGA(2)),
    "CompressedScaffnew, SAGA": rp.CompressedScaffnew(senders=2, gradient=SAGA(2)),
    "Scaffold, SAGA": rp.Scaffold(3, cohort=2, gradient=SAGA(2)),
    "EF21, SAGA": rp.EF21(2, gradient=SAGA(2)),
}


def _minimizer():
    x = np.zeros(D)
    for _ in range(2000):
        x = x - gradients(np.tile(x, (N, 1))).mean(0) / SMOOTHNESS.max()
    return x


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if at < 3 else pytest.mark.exhaustive)
        for at, name in enumerate(ESTIMATING)
    ],
)
def test_with_an_estimator_a_batch_is_apply_and_converges(name):
    stepper, keys = ESTIMATING[name].bind(problem()), jnp.stack([jax.random.key(7), KEY])
    run = jax.jit(jax.vmap(lambda key, t: stepper.advance(stepper.init(X0), key, t), (0, None)))
    second = jax.tree.map(lambda leaf: leaf[1], run(keys, STEPS))
    chex.assert_trees_all_close(second, by_apply(stepper), atol=1e-11)
    assert_allclose(run(keys, 8000).x, np.broadcast_to(_minimizer(), (2, N, D)), atol=1e-7)


@pytest.mark.slow
def test_a_schedule_is_followed_across_runs():
    schedule = SGD(2, schedule=lambda t: 1 / (1 + t / 10))
    stepper = rp.TAMUNA(0.3, cohort=3, senders=2, gradient=schedule).bind(problem())
    run = jax.jit(lambda state, start: stepper.run(state, KEY, 2, start)[0])
    state = stepper.init(X0)
    for start in range(0, STEPS, 2):
        state = run(state, start)
    chex.assert_trees_all_close(stepper.caught_up(state, KEY, STEPS), by_apply(stepper), atol=1e-12)


@pytest.mark.slow
def test_with_every_client_sending_everything_it_is_scaffnew():
    ours = rp.CompressedScaffnew(0.3, senders=N).bind(problem())
    theirs = rp.Scaffnew(0.3, gamma=ours.gamma).bind(problem())
    one, other, apply = ours.init(X0), theirs.init(X0), jax.jit(lambda s, *a: s.apply(*a))
    for draw in draws(ours):
        one, other = apply(ours, one, draw), apply(theirs, other, ((), draw.coin))
    assert_allclose([one.x, one.u], [other.x, other.u], atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rp.TAMUNA(cohort=3, senders=1), "senders must be .* at least 2"),
        (lambda: rp.TAMUNA(cohort=3, senders=4), "senders is 4, but the cohort is 3"),
        (lambda: rp.TAMUNA(cohort=6, senders=2), "only 5 clients"),
        (lambda: rp.TAMUNA(1.5, cohort=3, senders=2), "p must lie in"),
        (lambda: rp.TAMUNA(cohort=3, senders=2, gamma=1.0), "check_steps=False"),
        (lambda: rp.CompressedScaffnew(senders=6), "there are 5 clients"),
        (lambda: rp.LoCoDL(RandK(5)), "only 4 entries"),
        (lambda: rp.LoCoDL(0.3), "randomizer must be"),
        (lambda: rp.EF21(5), "only 4 entries"),
        (lambda: rp.EF21(1, gamma=1.0), "EF21's theory allows at most"),
        (lambda: rp.FedAvg(0), "local_steps must be"),
        (lambda: rp.Scaffold(2, gamma=-1.0), "gamma must be"),
        (lambda: rp.Scaffold(2, gradient=RandK(1)), "gradient must be"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make().bind(problem())


def test_other_problems_are_refused():
    with pytest.raises(ValueError, match="federated_learning"):
        rp.FedAvg(2).bind(rp.models.lasso(A[0], LABELS[0], 1.0))
    unknown = rp.models.federated_learning(lambda a: fn.Smooth(lambda x: a @ x**2), X0, like=D)
    with pytest.raises(ValueError, match="smoothness of f is unknown"):
        rp.EF21(1).bind(unknown)
