"""Mid-sized programs from Netlib and from Maros and Meszaros, against Clarabel, PIQP and OSQP.

A program is solved if the objective and the constraints are right to 1e-4. Interior-point peers
get a tolerance of 1e-8, since at 1e-6 they stop further off than that on several. OSQP gets a
quarter of a second for each.
"""

import compileall
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from ..comparison import compare, geometric_means
from ..harness import Figure, data_path
from . import _conic
from ._cases import timed_one_by_one, warm
from .programs import ACCURACY, TOLERANCE, error_of, read

TITLE = "41 sparse linear and quadratic programs"

# By HiGHS for the linear programs, and by PIQP at 1e-9 for the quadratic ones.
OPTIMA = {
    "25fv47.mps.gz": 5.50184589e03, "bandm.mps.gz": -1.58628018e02,
    "boeing1.mps.gz": -3.35213568e02, "czprob.mps.gz": 2.18519670e06,
    "fffff800.mps.gz": 5.55679565e05, "forplan.mps.gz": -6.64218961e02,
    "grow22.mps.gz": -1.60834336e08, "nesm.mps.gz": 1.40760365e07,
    "sc50b.mps.gz": -7.00000000e01, "scfxm3.mps.gz": 5.49012545e04,
    "scsd6.mps.gz": 5.05000001e01, "sctap3.mps.gz": 1.42400000e03,
    "ship04l.mps.gz": 1.79332454e06, "ship12l.mps.gz": 1.47018792e06,
    "standata.mps.gz": 1.25769950e03, "tuff.mps.gz": 2.92147765e-01,
    "AUG3D.mat": 5.54067726e02, "CONT-050.mat": -4.56385090e00,
    "CVXQP3_M.mat": 1.36282874e06, "DUALC5.mat": 4.27232327e02,
    "HS268.mat": 0.0, "KSIP.mat": 5.75797941e-01,
    "LISWET11.mat": 4.95239571e01, "LISWET4.mat": 2.50001121e01,
    "LISWET8.mat": 7.14470056e02, "POWELL20.mat": 5.20895828e10,
    "PRIMALC1.mat": -6.15525083e03, "QADLITTL.mat": 4.80318859e05,
    "QBRANDY.mat": 2.83751149e04, "QFFFFF80.mat": 8.73147461e05,
    "QGROW22.mat": -1.49628953e08, "QPCBOEI2.mat": 8.17196224e06,
    "QSCAGR25.mat": 2.01737938e08, "QSCORPIO.mat": 1.88050955e03,
    "QSCSD8.mat": 9.40763574e02, "QSEBA.mat": 8.14818004e07,
    "QSHIP04L.mat": 2.42001553e06, "QSHIP12L.mat": 3.01887658e06,
    "QSTANDAT.mat": 6.41183839e03, "STADAT3.mat": -3.57794530e01,
    "UBH1.mat": 1.11600082e00,
}  # fmt: skip
ONCE = ("OSQP",)


def _timed(solve, tiny):
    names = ["sc50b.mps.gz", "QADLITTL.mat"] if tiny else OPTIMA
    programs = {name: read(data_path(f"programs/{name}")) for name in names}
    return timed_one_by_one({name: partial(solve, own) for name, own in programs.items()})


def ours(tiny):
    import randprox_jax as rp

    def solve(program):
        solution = rp.solve(program.as_problem(), rtol=TOLERANCE, throw=False)
        assert solution.result not in (rp.Result.infeasible, rp.Result.unbounded)
        return solution.x if solution.success else np.nan * program.q

    return _timed(solve, tiny)


def command(tiny):
    """From the start of a process to its exit, with an empty cache."""

    def run():
        path = data_path("programs/25fv47.mps.gz")
        with tempfile.TemporaryDirectory() as cache:
            start, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
            call = [sys.executable, "-m", "randprox_jax", "solve", path]
            subprocess.run(call, check=True, capture_output=True, env=environment)
            return time.perf_counter() - start

    data_path("programs")
    # An installed package comes with its bytecode.
    compileall.compile_dir(Path(importlib.util.find_spec("randprox_jax").origin).parent, quiet=2)
    return run


CONTENDERS = {
    "randprox-jax": ours,
    "Clarabel": partial(_timed, partial(_conic.clarabel, tolerance=1e-8)),
    "PIQP": partial(_timed, partial(_conic.piqp, tolerance=1e-8)),
    "OSQP": partial(_timed, partial(_conic.osqp, tolerance=TOLERANCE, seconds=0.25)),
    "the command on 25fv47": command,
}


def _solved(results):
    return [
        name
        for name, (x, _) in results.items()
        if error_of(read(data_path(f"programs/{name}")), x, OPTIMA[name]) <= ACCURACY
    ]


def comparisons(answers):
    names = "randprox-jax", "Clarabel", "PIQP"
    shared = set.intersection(*(set(_solved(answers[name])) for name in names))
    means = {name: geometric_means(answers[name], shared) for name in names}
    work = f"geometric mean of the {len(shared)} that we, Clarabel and PIQP solve"
    return [compare(work, "randprox-jax", means.pop("randprox-jax"), means)]


def figures(seconds, answers):
    del answers["the command on 25fv47"]
    times = {
        contender: {name: warm(results[name][1]) for name in _solved(results)}
        for contender, results in answers.items()
    }
    claimed = {name for name, (x, _) in answers["randprox-jax"].items() if np.isfinite(x).all()}
    ours = times.pop("randprox-jax")
    assert claimed == set(ours), f"falsely converged: {claimed - set(ours)}"

    def ratio(peer, least=0.0):
        both = [name for name in ours if times[peer].get(name, -1) >= least]
        return statistics.geometric_mean([ours[name] / times[peer][name] for name in both] or [1])

    return [
        Figure("solved", len(ours), at_least=39),
        *(Figure(f"solved by {peer}", len(own)) for peer, own in times.items()),
        Figure("times Clarabel's, geometric mean where both solve", ratio("Clarabel"), at_most=3),
        Figure("the same where Clarabel takes over 20 ms", ratio("Clarabel", 0.02)),
        Figure("times PIQP's, geometric mean where both solve", ratio("PIQP")),
        Figure("seconds of the command", seconds["the command on 25fv47"], at_most=3),
    ]
