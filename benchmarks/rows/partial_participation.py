"""A round of TAMUNA costs what its cohort does, however many clients rest."""

from functools import partial

import numpy as np

from ..harness import Figure

TITLE = "2000 rounds of TAMUNA with a cohort of 10; logistic regression, 50 x 100 for each client"

COHORT, P = 10, 0.1


def _data(clients, samples, features):
    random = np.random.default_rng(0)
    centers = random.normal(size=(clients, 1, features))
    A = centers + random.normal(size=(clients, samples, features))
    return A, np.sign(A @ random.normal(size=features))


def rounds(clients, tiny):
    import jax

    import randprox_jax as rp
    from randprox_jax import functions as fn

    shape, count = ((clients, 5, 4), 50) if tiny else ((clients, 50, 100), 2000)

    def loss(A, labels):
        return fn.Composed(fn.Logistic(labels), A) + fn.SquaredNorm(10.0)

    problem = rp.models.federated_learning(loss, *_data(*shape))
    stepper = rp.TAMUNA(P, cohort=COHORT, senders=COHORT).bind(problem)
    start, key = stepper.init(), jax.random.key(0)

    def run():
        return shape, np.asarray(stepper.advance_rounds(start, key, count).x)

    return run


CONTENDERS = {f"{clients:,} clients": partial(rounds, clients) for clients in (100, 1000)}


def figures(seconds, answers):
    for shape, x in answers.values():
        A, labels = _data(*shape)
        assert np.all(x == x[0])
        objective = np.logaddexp(0, -labels * (A @ x[0])).sum() + len(A) * 5 * x[0] @ x[0]
        assert objective < np.log(2) * labels.size
    few, many = seconds.values()
    return [Figure("time of a round at 1,000 clients over that at 100", many / few, at_most=2)]
