"""What makes solves fast, guarded by looking at programs rather than at clocks."""

import math
import re

import jax
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, models, operators as op
from randprox_jax._core.xla.programs import equations
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from randprox_jax.randomizers import Importance, Minibatch

KEY = jax.random.key(0)
slow = pytest.mark.slow
# Too many of each for any factorization.
ROWS, COLUMNS = 5003, 2503
_random = np.random.default_rng(0)
SPARSE = scipy.sparse.random_array((ROWS, COLUMNS), density=2e-3, rng=_random).tocsr()
NARROW, B = _random.normal(size=(ROWS, 7)), _random.normal(size=ROWS)
LABELS = np.sign(B)


def each(cases, quick=()):
    marked = [pytest.param(name, marks=[] if name in quick else [slow]) for name in cases]
    return pytest.mark.parametrize("name", marked)


def svm(A):
    return rp.Problem(g=fn.SquaredNorm(), h=fn.Hinge(LABELS), K=A)


def equalities(A):
    return rp.Problem(f=fn.SquaredNorm(), h=fn.Point(B), K=A)


def fused_lasso(A):
    return models.fused_lasso(A, B, 0.1, 0.1)


def traced(problem, solver, **options):
    return jax.jit(lambda problem: rp.solve(problem, solver, key=KEY, **options).x).trace(problem)


def callbacks_in_loops(jaxpr):
    loops = [e.params["body_jaxpr"] for e in equations(jaxpr) if e.primitive.name == "while"]
    assert loops
    return [e for loop in loops for e in equations(loop) if "callback" in e.primitive.name]


# One for each recurrence, and for each way in which it can meet a matrix.
ON_SPARSE_DATA = {
    "Auto, as K": (rp.Auto(), svm),
    "Auto, in f": (rp.Auto(), fused_lasso),
    "Auto, by columns": (rp.Auto(), lambda A: models.lasso(A, B, 0.1)),
    "Balanced": (rp.Balanced(rp.RandProxSkip()), svm),
    "RandProx": (rp.RandProx(Importance()), svm),
    "PDDY": (rp.PDDY(gradient=SAGA(2)), fused_lasso),
    "PD3O": (rp.PD3O(gradient=LooplessSVRG(2)), fused_lasso),
    "CondatVu": (rp.CondatVu(gradient=SGD(2)), fused_lasso),
    "RandPriLiCo": (rp.RandPriLiCo(), equalities),
    "SDM": (rp.SDM(), svm),
    "Kaczmarz": (rp.Kaczmarz(), equalities),
    "SPDHG": (rp.SPDHG(), svm),
    "CoordinatePrimalDual": (rp.CoordinatePrimalDual(), svm),
    "ActivatedDouglasRachford": (rp.ActivatedDouglasRachford(), svm),
}


@each(ON_SPARSE_DATA, quick=["Auto, in f"])
def test_sparse_data_stay_sparse_and_loops_stay_on_the_device(name):
    solver, build = ON_SPARSE_DATA[name]
    jaxpr = traced(build(SPARSE), solver).jaxpr
    shapes = {getattr(v.aval, "shape", ()) for e in equations(jaxpr) for v in e.outvars}
    # Even the smaller Gram matrix has several times as many entries.
    assert SPARSE.nnz <= max(map(math.prod, shapes)) < COLUMNS**2 / 8
    assert not callbacks_in_loops(jaxpr)


def test_progress_is_what_calls_the_host():
    assert callbacks_in_loops(traced(svm(NARROW), rp.PDDY(), progress=True).jaxpr)


def passes_in_steps(function, *arguments):
    """The operations on whole tables in the compiled loops of steps."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True
    text = jax.jit(function).lower(*arguments).compile(options).as_text()
    computations = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def whole(name, links="calls|body|to_apply"):
        called = re.findall(rf"(?:{links})=%([\w.-]+)", computations[name])
        return computations[name] + "".join(whole(other, links) for other in called)

    def is_in_place(name):
        return re.search(r"ROOT .* (dynamic-update-slice|scatter)\(", computations[name])

    def loops(text):
        return set(re.findall(r"body=%([\w.-]+)", text))

    def takes_steps(name):
        # A step draws nothing, and its own loops, which write rows, hold no others.
        inner = loops(whole(name))
        return " xor(" not in whole(name) and not any(loops(whole(other)) for other in inner)

    steps = [whole(name, "body|to_apply") for name in filter(takes_steps, loops(text))]
    assert steps
    table = rf"(\S+) = f64\[(?:\d+,)*{ROWS}[\d,]*\]\S* (?:copy\(|fusion\(.*calls=%([\w.-]+))"
    found = re.findall(table, "".join(steps))
    return {name for name, fused in found if not (fused and is_in_place(fused))}


def test_a_copied_table_is_noticed():
    def step(i, carry):
        table, total = carry
        # The old table is read where the new one says, so both must exist at once.
        new = table.at[i].set(1.0)
        return new, total + table[new[i + 1].astype(int)]

    assert passes_in_steps(lambda table: jax.lax.fori_loop(0, 9, step, (table, 0.0)), B)


def finite_sum(A):
    f = fn.FiniteSum(lambda x, row: (row @ x - 1) ** 2 / 2, A, smoothness=50.0)
    return rp.Problem(f, h=fn.L1Norm(), K=op.Difference(A.shape[1]))


def like_terms(A):
    return rp.Problem(h=fn.Stacked(lambda row: fn.SquaredNorm(center=row), A), K=op.Replicate(ROWS))


WITH_TABLES = {
    "Importance": (rp.RandProx(Importance()), svm),
    "PointSAGA": (rp.PointSAGA(), like_terms),
    "SDM": (rp.SDM(), svm),
    "SDM with SAGA": (rp.SDM(gradient=SAGA(1)), fused_lasso),
    "SDCA": (rp.SDCA(), svm),
    "Kaczmarz": (rp.Kaczmarz(), equalities),
    "SPDHG": (rp.SPDHG(), svm),
    "ActivatedDouglasRachford": (rp.ActivatedDouglasRachford(), svm),
    "PDDY with SAGA": (rp.PDDY(gradient=SAGA(1)), fused_lasso),
    "PD3O with SAGA": (rp.PD3O(gradient=SAGA(3)), finite_sum),
    "CondatVu with SAGA": (rp.CondatVu(gradient=SAGA(1)), fused_lasso),
    "Minibatch with SAGA": (rp.RandProx(Minibatch(2), gradient=SAGA(2)), fused_lasso),
    "SGD": (rp.PDDY(gradient=SGD(2)), fused_lasso),
}


@each(WITH_TABLES, quick=["PDDY with SAGA"])
def test_a_sampled_step_touches_no_whole_table(name):
    solver, build = WITH_TABLES[name]
    stepper = jax.eval_shape(lambda problem: solver.bind(problem), build(NARROW))
    state = jax.eval_shape(lambda stepper: stepper.init(), stepper)
    assert not passes_in_steps(lambda at, state: at.advance(state, KEY, 50_000), stepper, state)


@slow
@pytest.mark.parametrize("solver", [rp.Auto(factorize=False), rp.PointSAGA()], ids=["Auto", "SAGA"])
def test_a_program_does_not_grow_with_the_number_of_like_terms(solver):
    def length(count):
        terms = fn.Stacked(lambda row: fn.SquaredNorm(center=row), NARROW[:count])
        return len(
            list(equations(traced(rp.Problem(h=terms, K=op.Replicate(count)), solver).jaxpr))
        )

    assert length(400) == length(200)


@pytest.mark.slow
@pytest.mark.parametrize("size", [pytest.param(9, marks=slow), 90])
def test_new_numbers_are_not_traced_again(size):
    traces = []

    class Watched(op.Difference):
        def __call__(self, x):
            traces.append(x)
            return super().__call__(x)

    def traces_of_solve(scale, rtol, max_steps):
        f, h = fn.SquaredNorm(scale, scale * B[:size]), fn.L1Norm(scale)
        problem = rp.Problem(f, h=h, K=Watched(size))
        traces.clear()
        rp.solve(problem, rtol=rtol, max_steps=max_steps)
        return len(traces)

    assert traces_of_solve(1.0, 1e-6, 5000) > 0
    assert traces_of_solve(3.0, 1e-4, 6000) == 0
