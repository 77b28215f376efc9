"""The Monte-Carlo part of `verify.check`, against the loops that a researcher writes in NumPy."""

from types import SimpleNamespace

import numpy as np

from ..harness import Figure

TITLE = "The mean of ProxSkip's Lyapunov function: 4096 seeds, 1000 steps, d = 10"

P, WEIGHT = 0.1, 0.5
# The loop for each seed is timed on this many, and scaled: all of them would take a minute.
LOOPED_SEEDS = 256


def _setting(tiny):
    """A lasso in the form x'Hx/2 + q.x + weight |x|_1, made to have a known solution."""
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(10, 10)))[0]
    H = basis * np.geomspace(0.01, 1, 10) @ basis.T
    x = random.normal(size=10) * (np.arange(10) % 2)
    u = WEIGHT * np.where(x == 0, random.uniform(-1, 1, 10), np.sign(x))
    seeds, steps = (256, 30) if tiny else (4096, 1000)
    return SimpleNamespace(H=H, q=-H @ x - u, x=x, u=u, seeds=seeds, steps=steps)


def ours(tiny):
    import jax

    import randprox_jax as rp
    from randprox_jax.verify._claim import Claim
    from randprox_jax.verify._reference import Point
    from randprox_jax.verify._runs import simulate

    s = _setting(tiny)
    problem = rp.Problem(rp.functions.Quadratic(s.H, s.q), h=rp.functions.L1Norm(WEIGHT))
    stepper = rp.ProxSkip(P, gamma=1.0, tau=P).bind(problem)
    claim = Claim.of(stepper, Point(s.x, s.u), None, None)
    start, key = stepper.init(), jax.random.key(0)

    def run():
        sample = simulate(claim, start, key, s.seeds, s.steps)
        return sample.mean, sample.variance, sample.seeds

    return run


def loop_for_each_seed(tiny):
    s = _setting(tiny)

    def run():
        random, total = np.random.default_rng(1), np.zeros(s.steps + 1)
        for _ in range(LOOPED_SEEDS):
            x, u, values = np.zeros(10), np.zeros(10), [s.x @ s.x + s.u @ s.u / P**2]
            for heads in (random.random(s.steps) < P).tolist():
                x = x - s.H @ x - s.q - u
                if heads:
                    new = np.minimum(np.maximum(u + P * x, -WEIGHT), WEIGHT)
                    x, u = x - (new - u) / P, new
                dx, du = x - s.x, u - s.u
                values.append(dx @ dx + du @ du / P**2)
            total += values
        return total / LOOPED_SEEDS

    return run


def batched_over_seeds(tiny):
    s = _setting(tiny)

    def run():
        random, mean = np.random.default_rng(2), np.empty(s.steps + 1)
        x, u = np.zeros((2, 10, s.seeds))
        for t in range(s.steps + 1):
            dx, du = x - s.x[:, None], u - s.u[:, None]
            mean[t] = (np.vdot(dx, dx) + np.vdot(du, du) / P**2) / s.seeds
            x = x - s.H @ x - s.q[:, None] - u
            new = np.where(random.random(s.seeds) < P, np.clip(u + P * x, -WEIGHT, WEIGHT), u)
            x, u = x - (new - u) / P, new
        return mean

    return run


CONTENDERS = {
    "verify": ours,
    f"NumPy, a loop for each of {LOOPED_SEEDS} seeds": loop_for_each_seed,
    "NumPy, batched over seeds": batched_over_seeds,
}
PEERS = {"verify": ["NumPy, batched over seeds"]}


def figures(seconds, answers):
    (mean, variance, seeds), *others = answers.values()
    bound = mean[0] * (1 - P**2) ** (len(mean) - 1)
    assert max(own[-1] for own in (mean, *others)) <= bound
    for other, count in zip(others, (LOOPED_SEEDS, seeds), strict=True):
        # The seeds differ, and later a single one carries each mean, so they cannot be compared.
        standard_error = np.sqrt(variance * (1 / seeds + 1 / count))
        np.testing.assert_array_less(np.abs(mean - other)[1:50], 4 * standard_error[1:50])
    own, looped, batched = seconds.values()
    return [
        Figure(
            "times faster than a NumPy loop for each seed",
            seeds / LOOPED_SEEDS * looped / own,
            at_least=200,
        ),
        Figure("times faster than NumPy batched over seeds", batched / own, at_least=2),
    ]
