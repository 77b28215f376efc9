"""Scaffnew against distributed gradient descent, in two real processes.

It also measures the local step, the latency and the bandwidth of those processes, and compares the
time that the cost model of docs/devices.md predicts from them with the time of the solve.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import threading
import time
from multiprocessing.connection import Client, Listener

import numpy as np

from benchmarks.harness import Figure

TITLE = "Ridge regression over 8 clients in 2 processes, condition number 1e4, error 1e-4"
ERROR = 1e-4
# A tolerance at which the solve reaches that error.
RTOL = 5e-5
# The rounds of gradient descent are all alike, and would take minutes. One in so many is timed.
SHORTENING = 10
# What the cost model charges for a check.
CHECK_COLLECTIVES, CHECK_STEPS = 13, 2


@functools.cache
def _data(tiny):
    """Clients with their own features and models; the l2 of each; L, mu and x* of the mean loss."""
    clients, examples, features, condition = (8, 20, 5, 1e2) if tiny else (8, 200, 50, 1e4)
    random = np.random.default_rng(0)
    A = (
        random.normal(size=(clients, examples, features))
        + random.normal(size=(clients, 1, features)) / 2
    )
    A *= np.geomspace(1, 0.1 / condition**0.5, features)
    b = np.einsum("cef,cf->ce", A, random.normal(size=(clients, features)))
    gram = np.einsum("cef,ceg->fg", A, A) / clients
    low, high = np.linalg.eigvalsh(gram)[[0, -1]]
    l2 = (high - condition * low) / (condition - 1)
    optimum = np.linalg.solve(gram + l2 * np.eye(features), np.einsum("cef,ce->f", A, b) / clients)
    return A, b, l2, high + l2, low + l2, optimum


def _error(x, tiny):
    optimum = _data(tiny)[-1]
    return np.max(np.linalg.norm(x - optimum, axis=-1)) / np.linalg.norm(optimum)


def _own_data(tiny):
    import jax

    import randprox_jax as rp

    own = [np.split(array, jax.process_count())[jax.process_index()] for array in _data(tiny)[:2]]
    return rp.distributed.shard(own, rp.distributed.mesh())


def _loss(l2, A, b):
    from randprox_jax import functions as fn

    return fn.LeastSquares(A, b) + fn.SquaredNorm(l2)


def _scaffnew(tiny):
    import jax

    import randprox_jax as rp

    def problem():
        return rp.models.federated_learning(
            functools.partial(_loss, _data(tiny)[2]), *_own_data(tiny)
        )

    def run():
        solution = rp.solve(
            problem(), rp.Scaffnew(), key=jax.random.key(0), rtol=RTOL, max_steps=10**6
        )
        return {**rp.distributed.gather({"x": solution.x, **vars(solution.stats)}), **costs}

    costs = _costs(problem(), tiny)
    return run


def _gradient_descent(tiny):
    """With the best constant step, Gram matrices, no test, and no more rounds than it needs."""
    import jax
    import jax.numpy as jnp

    A, _, l2, L, mu, optimum = _data(tiny)
    step, gram = 2 / (L + mu), np.einsum("cef,ceg->fg", A, A) / len(A)
    errors = [-optimum]
    while np.linalg.norm(error := errors[-1]) > ERROR * np.linalg.norm(optimum):
        errors.append(error - step * (gram @ error + l2 * error))
    rounds = len(errors) - 1
    timed = rounds // SHORTENING
    plan = {"rounds": rounds, "timed": timed, "expected": optimum + errors[timed], "tiny": tiny}

    @jax.jit
    def descend(A, b):
        grams, pulls = jnp.einsum("cef,ceg->cfg", A, A), jnp.einsum("cef,ce->cf", A, b)

        def update(_, x):
            return x - step * (jnp.mean(grams @ x - pulls, axis=0) + l2 * x)

        return jax.lax.fori_loop(0, timed, update, jnp.zeros(A.shape[-1]))

    compiled = descend.lower(*_own_data(tiny)).compile()
    return lambda: {"x": np.asarray(compiled(*_own_data(tiny))), **plan}


def _costs(problem, tiny):
    """The seconds of a local step and of a small exchange, and bytes a second."""
    import jax
    import jax.numpy as jnp

    import randprox_jax as rp

    def seconds_each(repeat, count):
        jax.block_until_ready(repeat(jnp.asarray(1)))
        start = time.perf_counter()
        jax.block_until_ready(repeat(jnp.asarray(count)))
        return (time.perf_counter() - start) / count

    @jax.jit
    def average(x, count):
        return jax.lax.fori_loop(0, count, lambda _, x: (x + x.mean(0)) / 2, x)

    def exchange(numbers, count):
        x = rp.distributed.shard(np.ones((1, numbers)), rp.distributed.mesh())
        return seconds_each(functools.partial(average, x), count)

    def step_with(p):
        stepper = rp.Scaffnew(p, gamma=1e-6).bind(problem)
        advance = functools.partial(stepper.advance, stepper.init(), jax.random.key(1))
        return seconds_each(advance, 50 * rounds)

    rounds, large = 2 if tiny else 500, 1 << 20
    step = step_with(1e-30)
    return {
        "step": step,
        # An exchange that follows local work can take many times longer than one of a series.
        "latency": (step_with(1 / 50) - step) * 50,
        "series": exchange(1, rounds),
        "bandwidth": 8 * large / exchange(large, 1 + rounds // 50),
    }


def _in_two_processes(method, tiny):
    """A call that has both processes run the method, and returns the answer of one."""
    with tempfile.TemporaryDirectory() as folder, Listener(f"{folder}/socket") as listener:
        launcher = [sys.executable, "-m", "randprox_jax.distributed", "-n", "2", "-d", "1"]
        arguments = [__file__, listener.address, method, str(tiny)]
        job = subprocess.Popen([*launcher, *arguments], stdout=subprocess.DEVNULL)
        # A job that fails before it connects would otherwise be awaited for ever.
        threading.Thread(target=lambda: job.wait() and os._exit(1), daemon=True).start()
        members = [listener.accept() for _ in range(2)]

    def run():
        for member in members:
            member.send("go")
        return [member.recv() for member in members][-1]

    for member in members:
        member.recv()
    return run


def _serve(address, method, tiny):
    with Client(address) as connection:
        run = {"scaffnew": _scaffnew, "descent": _gradient_descent}[method](tiny == "True")
        connection.send("ready")
        with contextlib.suppress(EOFError, ConnectionError):
            while connection.recv():
                connection.send(run())


CONTENDERS = {
    "Scaffnew": functools.partial(_in_two_processes, "scaffnew"),
    "gradient descent, a tenth of its rounds": functools.partial(_in_two_processes, "descent"),
}
ONCE = ("gradient descent, a tenth of its rounds",)


def figures(seconds, answers):
    (ours, theirs), (our_time, their_time) = answers.values(), seconds.values()
    assert _error(ours["x"], theirs["tiny"]) <= ERROR
    np.testing.assert_allclose(theirs["x"], theirs["expected"], atol=1e-9)
    their_time *= theirs["rounds"] / theirs["timed"]
    step, latency, bandwidth = ours["step"], ours["latency"], ours["bandwidth"]
    exchange = latency + ours["x"][0].nbytes / bandwidth
    check = CHECK_STEPS * step + CHECK_COLLECTIVES * latency
    collectives = ours["prox_evaluations"] + CHECK_COLLECTIVES * ours["checks"]
    predicted = ours["steps"] * step + ours["prox_evaluations"] * exchange + ours["checks"] * check
    return [
        Figure("times fewer rounds", float(theirs["rounds"] / ours["rounds"]), at_least=20),
        Figure("the same, with each collective of a check", float(theirs["rounds"] / collectives)),
        Figure("times faster, with that tenth scaled up", their_time / our_time),
        Figure("rounds of Scaffnew, with its checks", float(ours["rounds"])),
        Figure("rounds of gradient descent", theirs["rounds"]),
        Figure("local step, microseconds", 1e6 * step),
        Figure("latency between local steps, microseconds", 1e6 * latency),
        Figure("latency in a series of exchanges, microseconds", 1e6 * ours["series"]),
        Figure("bandwidth, megabytes a second", bandwidth / 1e6),
        Figure(
            "predicted over measured time", float(predicted / our_time), at_most=2, at_least=0.5
        ),
    ]


if __name__ == "__main__":
    _serve(*sys.argv[1:])
