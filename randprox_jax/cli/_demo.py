"""`randprox-jax demo`: what skipping an expensive prox saves, and a check of its theorem."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import functions, plot, verify
from ..driver import Solution, solve
from ..problem import Problem
from ..randomizers import Bernoulli
from ..solvers import PDDY, ProxSkip, RandProx, Solver
from . import _figures
from ._exits import Exit
from ._files import require_writable
from ._interrupts import interruptible

USAGE, DETAILS = "[options]", ""
SUMMARY = "Recover a low-rank matrix with and without skipping the prox, and verify the rate."
_SIZE, _RANK, _CONDITION = 60, 3, 300


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("randprox-demo.png"),
        metavar="FILE",
        help="where the plot goes if Matplotlib is installed (default: %(default)s)",
    )


def run(options: argparse.Namespace) -> Exit:
    try:
        figure = _figures.blank(options.plot, (9, 3.5))
        require_writable(None, options.plot)
    except ImportError:
        figure = None
    print(
        f"Recovering a {_SIZE} x {_SIZE} matrix of rank {_RANK} from noisy entries of unequal "
        f"weight:\n    minimize  sum of w_ij (X_ij - Y_ij)^2 / 2  +  c |X|_nuclear\n"
        f"The condition number is {_CONDITION}, and each prox is a singular value decomposition.\n",
        flush=True,
    )
    problem = _recovery_problem()
    with interruptible():
        runs = {"PDDY": _timed(problem, PDDY()), "ProxSkip": _timed(problem, ProxSkip())}
    _print_table(runs)
    if figure is None:
        print("\nWith Matplotlib installed, this also draws the convergence.")
    else:
        _draw({name: solution for name, (solution, _) in runs.items()}, figure)
        _figures.save(figure, options.plot)
        print(f"\nThe convergence plot is in {options.plot}.")
    print(
        "\nDoes skipping contract as its theorem says? On a lasso in 10 variables, this searches "
        "for\nthe state that contracts least, and follows 1,024 random runs.\n",
        flush=True,
    )
    with interruptible():
        solver, key = RandProx(Bernoulli(0.2)), jax.random.key(0)
        print(verify.check(_lasso(), solver, key=key, seeds=1024, steps=100))
    return Exit.success


def _lasso() -> Problem:
    random = np.random.default_rng(0)
    loss = functions.LeastSquares(random.normal(size=(30, 10)), random.normal(size=30))
    return Problem(f=loss, h=functions.L1Norm(2.0))


def _recovery_problem() -> Problem:
    random = np.random.default_rng(0)
    truth = random.normal(size=(_SIZE, _RANK)) @ random.normal(size=(_RANK, _SIZE))
    weights = _CONDITION ** -random.random((_SIZE, _SIZE))
    observed = truth + 0.01 * random.normal(size=truth.shape) / np.sqrt(weights)
    return Problem(f=functions.SquaredNorm(weights, observed), h=functions.NuclearNorm(0.02))


def _timed(problem: Problem, solver: Solver) -> tuple[Solution, float]:
    """The solution, and the seconds it takes once compiled."""
    for _ in range(2):
        start = time.perf_counter()
        solution = solve(problem, solver, key=jax.random.key(0), history=True)
    return solution, time.perf_counter() - start


def _print_table(runs: dict[str, tuple[Solution, float]]) -> None:
    columns = [
        {
            "": name,
            "steps": f"{int(solution.stats.steps):,}",
            "prox evaluations": f"{int(solution.stats.prox_evaluations):,}",
            "  more in checks": f"{int(solution.stats.checks):,}",
            "seconds, compiled": f"{seconds:.3f}",
            "primal residual": f"{solution.stats.primal_residual:.1e}",
            "dual residual": f"{solution.stats.dual_residual:.1e}",
            "objective": f"{solution.objective:.8f}",
        }
        for name, (solution, seconds) in runs.items()
    ]
    for row in columns[0]:
        print(f"{row:<20}" + "".join(f"{column[row]:>14}" for column in columns))


def _draw(solutions: dict[str, Solution], figure: Any) -> None:
    histories = {name: solution.history for name, solution in solutions.items()}
    for ax, against in zip(figure.subplots(1, 2), ("steps", "prox_evaluations"), strict=True):
        plot.convergence(histories, against, ax)
    figure.suptitle("Skipping the prox keeps the rate per step, at a fraction of the proxes")
