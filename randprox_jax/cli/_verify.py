"""`randprox-jax verify`: whether a method contracts as its theorem says."""

import argparse
import json
import sys
from pathlib import Path

from .. import verify
from ..io import reading, require_memory
from ..problem import Problem
from ..solvers import Solver
from . import _arguments, _figures, _models
from ._examples import examples
from ._exits import Exit
from ._files import require_writable
from ._interrupts import interruptible
from ._methods import add_method_options, build_solver, first_accepted, forms
from ._output import add_output_options, deliver
from ._waiting import clock

USAGE = "[FILE] [options]"
SUMMARY = "Check that a method contracts at its proven rate, or at one that you claim."
DETAILS = f"""\
It searches for the state that contracts least, and follows many random runs.
The problem is a small random one, or a model of the samples in FILE.

examples:
  randprox-jax verify --solver ProxSkip --probability 0.2
  randprox-jax verify heart_scale --model logistic --solver PointSAGA --rate 0.9

{_models.MODELS}"""
# A check holds some hundreds of states at once.
_BYTES_PER_ENTRY = 4000
_EXITS = {"holds": Exit.success, "violated": Exit.violated, "undecided": Exit.undecided}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="a small CSV or LIBSVM file")
    add, names = parser.add_argument_group("check").add_argument, list(examples(0))
    add(
        "--problem",
        choices=names,
        metavar="NAME",
        help=f"without FILE: {', '.join(names)} (default: the first that the solver takes)",
    )
    add("--rate", type=_arguments.share, metavar="C", help="a claim in place of the proven rate")
    add("--runs", type=_arguments.count, default=1024, metavar="N", help="default: %(default)s")
    add("--steps", type=_arguments.count, default=200, metavar="N", help="of a run (default: 200)")
    add_method_options(parser, "RandProxSkip")
    _models.add_model_options(parser)
    add = add_output_options(parser).add_argument
    add("--plot", type=Path, metavar="FILE", help="draw the runs against their bound")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")


def run(options: argparse.Namespace) -> Exit:
    if options.solver == "Auto":
        raise ValueError("Auto claims no theorem. Name a method with `solver`.")
    solver = build_solver(options)
    require_writable(options.file, options.output, options.plot)
    figure = _figures.blank(options.plot, (6, 4)) if options.plot else None
    name, problem = _from_file(solver, options) if options.file else _example(options)
    is_shown = sys.stderr.isatty() if options.progress is None else options.progress
    with interruptible(), clock("verify", is_shown):
        key = _arguments.key_of(options.seed)
        report = verify.check(
            problem, solver, key=key, seeds=options.runs, steps=options.steps, rate=options.rate
        )
    record = {"solver": options.solver, "problem": name, "seed": options.seed}
    subject = f"the {name} model of {options.file}" if options.file else f"the problem {name!r}"
    try:
        if figure is not None:
            report.plot(figure.subplots())
            _figures.save(figure, options.plot)
    finally:
        summary = f"{options.solver} on {subject}\n{report}"
        deliver(record | json.loads(report.to_json()), summary, options)
    return _EXITS[report.verdict]


def _from_file(solver: Solver, options: argparse.Namespace) -> tuple[str, Problem]:
    if options.problem:
        raise ValueError("Give either a file or `problem`.")
    samples = _models.read(options)
    with reading(options.file):
        require_memory(_BYTES_PER_ENTRY * sum(samples.matrix.shape), "A check of this size")
    problem = _models.build_problem(samples, options)
    return options.model, first_accepted(forms(problem, solver), options)[1]


def _example(options: argparse.Namespace) -> tuple[str, Problem]:
    if given := _models.given_options(options):
        raise ValueError(f"`{given[0]}` needs a file. Without one, choose with `problem`.")
    builders = examples(options.seed)
    names = [options.problem] if options.problem else list(builders)
    position, problem = first_accepted((builders[name]() for name in names), options)
    return names[position], problem
