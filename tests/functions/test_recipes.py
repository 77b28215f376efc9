"""Everything in docs/recipes.md, run from the page and compared with CVXPY."""

import re
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
from numpy.testing import assert_allclose

from randprox_jax import functions as fn, operators as op
from tests.functions import checks, references
from tests.functions.contract import Case
from tests.functions.subject import Subject

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
EXPRESSIONS = dict(re.findall(r"^\| ([^|`]+) \| .+ \| `(.+)` \|$", PAGE, re.MULTILINE))

a, b = 0.7, 1.6
w, c = np.array([0.3, 2.0, 0.8, 1.4, 0.6]), np.array([0.5, -1.5, 0.0, 2.0, 0.25])
KERNEL = np.array([0.5, 1.5, -0.25])
BLUR = scipy.ndimage.convolve1d(np.eye(5), KERNEL, axis=0, mode="wrap")
COSINES = scipy.fft.dct(np.eye(5), axis=0, norm="ortho")


def squared_distance(x):
    nearest = cp.Variable(5)
    return cp.sum_squares(x - nearest) / 2, [cp.norm1(nearest) <= a]


FORMULAS = {
    "weighted, shifted 1-norm": lambda x: w @ cp.abs(x - c),
    "nonnegative 1-norm": lambda x: (a * cp.sum(x), [x >= 0]),
    "nonnegative ridge": lambda x: (a * cp.sum_squares(x) / 2, [x >= 0]),
    "elastic net": lambda x: a * cp.norm1(x) + b * cp.sum_squares(x) / 2,
    "sum of positive parts": lambda x: a * cp.sum(cp.pos(x)),
    "Huber of the norm": lambda x: cp.huber(cp.norm(x), a) / 2,
    "1-norm in an orthogonal basis": lambda x: a * cp.norm1(COSINES @ x),
    "least squares with a convolution": lambda x: cp.sum_squares(BLUR @ x - c) / 2,
    "squared distance to a set": squared_distance,
    "support function": lambda x: cp.sum(cp.maximum(-a * x, cp.multiply(w, x))),
    "ball with a center": lambda x: [cp.norm(x - c) <= a],
    "tilt": lambda x: a * cp.norm(x) + c @ x,
    "composition with a diagonal": lambda x: cp.sum(cp.huber(cp.multiply(w, x), a)) / 2,
    "log-sum-exp at a temperature": lambda x: a * cp.log_sum_exp(x / a),
    "entropy on the simplex": lambda x: (-a * cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
}


@pytest.mark.parametrize("name", EXPRESSIONS | FORMULAS)
def test_expression(name):
    def build(a, b, w, c):
        names = {"a": a, "b": b, "w": w, "c": c, "n": 5, "kernel": KERNEL}
        return eval(EXPRESSIONS[name], {"fn": fn, "op": op, **names})

    subject = Subject(Case(name, build, (a, b, w, c), cvxpy=lambda x, *_: FORMULAS[name](x)))
    assert subject.function.has_prox
    for clause in (checks.value, checks.prox, checks.identities):
        clause(subject)


@pytest.fixture(scope="module")
def page():
    names = {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(block, names)
    return SimpleNamespace(**names)


def total_variation(x, page):
    """x is the flattened volume."""
    basis = np.eye(x.size).reshape(*page.volume.shape, x.size)
    differences = [np.diff(basis, axis=i, append=basis.take([-1], i)) for i in range(3)]
    gradient = cp.vstack([matrix.reshape(x.size, x.size) @ x for matrix in differences])
    return 0.3 * cp.sum(cp.norm(gradient, axis=0)), []


def margins(x, rows, columns):
    x = cp.reshape(x, (3, 3), order="C")
    return 0, [x >= 0, cp.sum(x, axis=1) == rows, cp.sum(x, axis=0) == columns]


PROXES = {
    "smoothed": ("volume", total_variation),
    "in_polyhedron": ("v", lambda x, page: (0, [page.A @ x <= page.limits])),
    "plan": ("matrix", lambda x, page: margins(x, page.supply, page.demand)),
    "doubly_stochastic": ("matrix", lambda x, page: margins(x, 1, 1)),
    "leveled": ("v", lambda x, page: (0, [cp.abs(x[j] - x[i]) <= 0.25 for i, j in page.pairs])),
    "in_all": ("v", lambda x, page: (0, [x >= 0, cp.norm(x) <= 0.6, cp.sum(x) == 1])),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROXES)
def test_splitting_problem(page, name):
    center, model = PROXES[name]
    v = getattr(page, center).ravel()
    x = cp.Variable(v.size)
    penalty, constraints = model(x, page)
    references.solve(penalty + cp.sum_squares(x - v) / 2, constraints)
    assert np.abs(x.value - v).max() > 0.1
    assert_allclose(np.ravel(getattr(page, name)), x.value, atol=references.SOLVED_POINT)
