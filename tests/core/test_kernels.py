"""What the compiled loops look like.

A wrongly marked kernel aborts the process, so each check runs in one of its own, with XLA's
default settings.
"""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax._core.xla.kernels import NEEDS_MARK, as_one_kernel

ROWS, COLUMNS = 20_011, 61


def check_transformations():
    data = jnp.linspace(0.5, 1, 200)

    def power(x, finish=lambda x: x):
        # Closed-over data, a constant start, and an argument that XLA simplifies away.
        unused = jnp.arange(3) + (x > 0)

        def body(_, carry):
            return finish(carry * data * x + (0 * unused).sum())

        return as_one_kernel(lambda c: jax.lax.fori_loop(0, 5, body, c), jnp.ones(200)).sum()

    total = np.sum(np.asarray(data) ** 5)
    np.testing.assert_allclose(jax.jit(lambda: power(1.0))(), total)
    np.testing.assert_allclose(jax.jit(power)(2.0), 32 * total)
    np.testing.assert_allclose(jax.jit(jax.vmap(power))(jnp.array([1.0, 2])), [total, 32 * total])
    np.testing.assert_allclose(jax.jit(jax.grad(power))(2.0), 80 * total)
    np.testing.assert_allclose(jax.jit(lambda x: power(x, jnp.sort))(1.0), total)
    assert ("inlineable" in jax.jit(power).lower(2.0).as_text()) == NEEDS_MARK


def check_operations_that_go_to_libraries():
    def run(change, x):
        return as_one_kernel(lambda x: jax.lax.fori_loop(0, 2, lambda _, x: change(x), x), x)

    for size in (4095, 4096):
        x = jax.jit(lambda x: run(lambda x: x + x.sum(), x))(jnp.ones(size))
        np.testing.assert_allclose(x, (1 + size) ** 2)
    np.testing.assert_allclose(jax.jit(lambda x: run(lambda x: x @ x, x))(jnp.ones((8, 8))), 512)


def innermost_loops(text):
    """The bodies of the loops that take steps: they slice the data and draw nothing."""
    computations = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def whole(name):
        called = re.findall(r"(?:calls|body|to_apply)=%([\w.-]+)", computations[name])
        return computations[name] + "".join(map(whole, called))

    bodies = [whole(name) for name in set(re.findall(r"body=%([\w.-]+)", text))]
    return [body for body in bodies if " dynamic-update-slice(" in body and " xor(" not in body]


def check_sampled_steps_touch_no_whole_table():
    random = np.random.default_rng(0)
    labels = np.sign(random.normal(size=ROWS))
    wide = scipy.sparse.random_array((ROWS, 9_973), density=1e-3, rng=random)
    for K, size in ((random.normal(size=(ROWS, COLUMNS)), 1), (wide, 1), (wide, 4)):
        problem = rp.Problem(g=fn.SquaredNorm(), h=fn.Hinge(labels), K=K)
        stepper = rp.RandProxMinibatch(size).bind(problem)
        advance = jax.jit(lambda stepper, state: stepper.advance(state, jax.random.key(0), 50_000))
        text = advance.lower(stepper, stepper.init()).compile().as_text()
        assert ('inlineable="false"' in text) == NEEDS_MARK
        loops = innermost_loops(text)
        assert loops
        whole = rf"= f64\[(?:{ROWS}|9973)[\d,]*\]\S* ([\w-]+)\("
        operations = {operation for loop in loops for operation in re.findall(whole, loop)}
        assert operations <= {"parameter", "get-tuple-element", "dynamic-update-slice", "fusion"}


def check_closed_over_solves():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(300, 40)), random.normal(size=300)
    problem = rp.Problem(f=fn.SquaredNorm(50.0), h=fn.SquaredNorm(center=b), K=A)
    expected = np.linalg.solve(A.T @ A + 50 * np.eye(40), A.T @ b)
    for randomizer in (rp.randomizers.Minibatch(1), rp.randomizers.Bernoulli(0.5)):
        solver = rp.RandProx(randomizer)
        x = jax.jit(lambda s=solver: rp.solve(problem, s, key=jax.random.key(0)).x)()
        np.testing.assert_allclose(x, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        check_transformations,
        check_operations_that_go_to_libraries,
        check_sampled_steps_touch_no_whole_table,
        pytest.param(check_closed_over_solves, marks=pytest.mark.slow),
    ],
)
def test_in_a_process_of_its_own(check):
    environment = {**os.environ, "XLA_FLAGS": "", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, __file__, check.__name__]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr[-3000:]


if __name__ == "__main__":
    globals()[sys.argv[1]]()
