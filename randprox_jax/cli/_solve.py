"""`randprox-jax solve`: a linear or quadratic program from a file."""

import argparse
from typing import Any

import numpy as np

from ..driver import Solution
from ..io import PROGRAM_FORMATS, Program, read_program
from ._exits import Exit
from ._files import require_writable
from ._messages import tell_notes
from ._methods import build_solver
from ._output import counted, deliver, largest, table
from ._solving import add_solving_options, solved

USAGE = "FILE [options]"
SUMMARY = "Solve a linear or convex quadratic program from an MPS or QPS file."
DETAILS = """\
examples:
  randprox-jax solve afiro.mps.gz
  randprox-jax solve portfolio.qps --rtol 1e-9 -o solution.json"""


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="may be compressed; - is standard input")
    add = parser.add_argument_group("file (by default its content settles these)").add_argument
    add("--format", choices=PROGRAM_FORMATS, help="mps includes QPS; mat holds P, q, r, A, l, u")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add_solving_options(parser)


def run(options: argparse.Namespace) -> Exit:
    solver = build_solver(options)
    require_writable(options.file, options.output)
    program = read_program(options.file, format=options.format, encoding=options.encoding)
    tell_notes(program.notes, options)
    outcome = solved(program.problem(), solver, options, -1 if program.maximize else 1)
    record: dict[str, Any] = outcome.record(options) | {
        "sense": "maximize" if program.maximize else "minimize",
        "variables": program.variables,
        "constraints": program.constraints,
        **dict.fromkeys(("x", "duals", "violation")),
        "notes": program.notes,
    }
    sizes = counted(len(program.q), "variable"), counted(len(program.constraints), "constraint")
    kind = "linear" if program.P is None else "quadratic"
    rows = {"program": ", ".join([kind, record["sense"], *sizes]), **outcome.rows()}
    if outcome.has_point:
        record |= _point(outcome.solution, program)
        rows["violation"] = f"{record['violation']:.1e} at most"
        rows["largest"] = largest(program.variables, record["x"])
    deliver(record, table(f"{options.file}: {outcome.result.name}", rows), options)
    return outcome.conclude(options)


def _point(solution: Solution, program: Program) -> dict[str, Any]:
    """x, how far it is from feasible, and the change of the objective with each row's bound."""
    x = np.asarray(solution.x) + 0.0
    activity, (low, high) = program.A @ x, program.bounds
    excess = [program.lower - activity, activity - program.upper, low - x, x - high]
    point = {"x": x, "violation": max(np.concatenate(excess).max(), 0.0)}
    if solution.u is not None:
        u = np.asarray(solution.u)[: len(activity)]
        point["duals"] = (u if program.maximize else -u) + 0.0
    return point
