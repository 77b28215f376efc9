"""What CUDA and a TPU would be given, read from programs that are lowered for them."""

import contextlib
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from tests.accelerators.problems import USERS_PROBLEMS, A, B
from tests.driver.test_rules import CASES
from tests.solvers.test_solver_list import SOLVERS
from tests.tiers import in_ci

KEY = jax.random.key(0)
slow = pytest.mark.slow


def lowered(function, *arguments):
    program = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    return program.mlir_module()


def rounded_products(program):
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", program)
    return [line for line in products if "HIGHEST" not in line]


def row_reads(program):
    """The reads of a few floats along a long axis, at a place that is known only at run time."""
    pattern = r"\.(?:dynamic_slice|gather)\b.*?: \(tensor<([\dx]*)f\d+>.*-> tensor<([\dx]*)"
    found = []
    for source, part in re.findall(pattern, program):
        source, part = ([int(n) for n in own.split("x") if n] for own in (source, part))
        if max(source, default=0) >= 2048 and 64 * np.prod(part) <= np.prod(source):
            found.append((source, part))
    return found


def assert_suits_accelerators(program):
    assert not rounded_products(program)
    assert not re.search("callback|xla_cpu", program)


def total(solution):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solution.x))


def users_problem(solver):
    for build in USERS_PROBLEMS:
        with contextlib.suppress(ValueError):
            eqx.filter_eval_shape(lambda b, build=build: solver.bind(build(b)), B)
            return build
    raise AssertionError(f"{solver} takes none of the problems")


def test_a_rounded_product_is_found():
    assert rounded_products(lowered(lambda x: jnp.dot(A, x), A[0]))
    assert rounded_products(lowered(lambda x: jnp.convolve(x, x), A[0]))


@slow
@pytest.mark.parametrize("name", SOLVERS)
def test_the_steps_of_each_solver(name):
    solver = SOLVERS[name][0]
    build = users_problem(solver)

    def advance(b, steps):
        stepper = solver.bind(build(b))
        return stepper.advance(stepper.init(), KEY, steps).x

    assert_suits_accelerators(lowered(advance, B, 5))


@pytest.mark.parametrize("name", in_ci(SOLVERS, {"Auto", "PDDY with SAGA"}))
def test_a_batch_of_solves_and_their_gradients(name):
    solver = SOLVERS[name][0]
    build = users_problem(solver)
    # Inside `jit`, the rule of the derivative is traced after the solve has returned.
    loss = jax.jit(lambda b: total(rp.solve(build(b), solver, key=KEY, throw=False)))
    assert_suits_accelerators(lowered(jax.vmap(jax.value_and_grad(loss)), np.stack([B, -B])))


@slow
def test_an_unrolled_gradient():
    options = {"adjoint": rp.UnrolledAdjoint(), "max_steps": 50, "throw": False}
    loss = jax.jit(lambda b: total(rp.solve(USERS_PROBLEMS[0](b), rp.PDDY(), **options)))
    assert_suits_accelerators(lowered(jax.grad(loss), B))


def chosen_for(platform, name, differentiate):
    arrays, rest = eqx.partition(next(iter(CASES[name][1]())), eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(arrays)

    def loss(leaves):
        problem = eqx.combine(structure.unflatten(leaves), rest)
        key = KEY if CASES[name][0] else None
        return total(rp.solve(problem, rp.Auto(platform=platform), key=key, throw=False))

    return lowered(jax.value_and_grad(loss) if differentiate else loss, leaves)


@pytest.mark.parametrize("name", in_ci(CASES, {"wide classifier", "tall classifier"}))
def test_each_rule_of_auto_and_its_gradient(name):
    program = chosen_for("gpu", name, differentiate=True)
    assert_suits_accelerators(program)
    assert not row_reads(program)


@slow
def test_the_choice_for_a_cpu_does_read_rows():
    assert row_reads(chosen_for("cpu", "many rows", differentiate=False))


@pytest.mark.parametrize("name", [name for name, (has_key, _) in CASES.items() if has_key])
def test_an_accelerator_samples_only_what_is_heavy(name):
    problem = next(iter(CASES[name][1]()))
    stepper = eqx.filter_eval_shape(rp.Auto(random=True, platform="tpu").bind, problem)
    assert stepper.reason.startswith("a key") == (name in ("heavy terms", "expensive prox"))


def test_an_unknown_platform_is_refused():
    with pytest.raises(ValueError, match=r"platform must be one of .* got 'GPU'"):
        rp.Auto(platform="GPU")


FACTORIZING = {
    "svd": lambda M: fn.NuclearNorm().prox(M),
    "eigh": lambda M: fn.PSDCone().prox(M[:6]),
    "qr": lambda M: fn.LeastSquares(M, B).factorized().prox(A[0]),
    "pseudoinverse": lambda M: fn.AffineSet(M[:3], B[:3]).factorized().prox(A[0]),
    "cholesky": lambda M: fn.Quadratic(jnp.dot(M.T, M, precision="highest")).prox(A[0]),
    "lanczos": lambda M: op.as_operator(jnp.tile(M, (40, 100))).norm(),
}


@slow
@pytest.mark.parametrize("name", FACTORIZING)
def test_factorizations_in_a_batch(name):
    slope = jax.value_and_grad(lambda M: jnp.sum(FACTORIZING[name](M)))
    assert_suits_accelerators(lowered(jax.vmap(slope), np.stack([A, -A])))


def test_compiler_options_go_to_the_cpu_only(monkeypatch):
    from randprox_jax._core.xla import staging

    double = staging.jit(lambda x: 2 * x, xla_no_such_option=True)
    with pytest.raises(jax.errors.JaxRuntimeError, match="xla_no_such_option"):
        double(B)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_array_equal(double(B), 2 * B)
