"""Fitting a broken line to a long signal, against Clarabel; and how a banded solve grows.

Clarabel gets the dual, a box-constrained program on which it is fastest. Memory is the compiler's
account of the whole solve.
"""

import math
import re
from functools import partial

import numpy as np
import scipy.sparse

from ..harness import Figure
from . import _conic
from ._cases import timed_one_by_one, warm
from .programs import Program

TITLE = "trend filtering of 5,000 to 100,000 points"

LENGTHS, WEIGHT, ACCURACY = (5000, 10_000, 100_000), 50.0, 1e-6


def _signal(n):
    """Its slope changes about every 200 points."""
    random = np.random.default_rng(0)
    slopes = random.normal(size=n)[np.cumsum(random.random(n) < 1 / 200)] / 50
    return np.cumsum(slopes) + random.normal(size=n)


def _timed(solve, tiny, lengths=LENGTHS):
    return timed_one_by_one({n: partial(solve, _signal(n)) for n in ((300,) if tiny else lengths)})


def _ours(y):
    import randprox_jax as rp

    return rp.solve(rp.models.trend_filtering(y, WEIGHT), throw=False).x


def _bytes_of_constants(text):
    """XLA folds small arrays into constants, which its account of memory leaves out."""
    constants = re.findall(r"= [a-z]+(\d*)\[([\d,]+)\]\S* constant\(", text)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, shape.split(","))) for bits, shape in constants
    )


def under_jit(tiny):
    import jax

    programs = {}

    def solve(y):
        if len(y) not in programs:
            programs[len(y)] = jax.jit(_ours).lower(y).compile()
        return programs[len(y)](y)

    def memory(program):
        sizes = program.memory_analysis()
        held = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
        return held + _bytes_of_constants(program.as_text())

    run = _timed(solve, tiny)
    return lambda: {n: (*own, memory(programs[n])) for n, own in run().items()}


def _clarabel(y):
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(len(y) - 2, len(y)))
    none, limits = np.zeros(0), np.full(len(y) - 2, WEIGHT)
    rows = scipy.sparse.csr_array((0, len(limits)))
    dual = Program(D @ D.T, -(D @ y), rows, none, none, (-limits, limits), 0.0)
    return y - D.T @ _conic.clarabel(dual, 1e-8)


CONTENDERS = {
    "randprox-jax": partial(_timed, _ours),
    "randprox-jax under jit": under_jit,
    "Clarabel": partial(_timed, _clarabel),
}


def figures(seconds, answers):
    found, banded = [], answers["randprox-jax under jit"]
    for n in banded:
        y, points = _signal(n), {name: own[n][0] for name, own in answers.items()}
        values = {
            name: np.sum((x - y) ** 2) / 2 + WEIGHT * abs(np.diff(x, 2)).sum()
            for name, x in points.items()
        }
        assert max(values.values()) <= (1 + ACCURACY) * min(values.values()), values
        for name, most in (("randprox-jax", 1), ("randprox-jax under jit", None)):
            ratio = warm(answers[name][n][1]) / warm(answers["Clarabel"][n][1])
            found.append(Figure(f"{n:,} points: {name}, times Clarabel's", ratio, at_most=most))
    if len(banded) > 1:
        (_, short, small), (_, long, large) = banded[10_000], banded[100_000]
        found += [
            Figure("under jit, time at ten times the length", warm(long) / warm(short), at_most=15),
            Figure("under jit, memory at ten times the length", large / small, at_most=12),
        ]
    return found
