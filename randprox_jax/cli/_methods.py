"""Choosing a method by options, and stating a problem in a form that it takes."""

import argparse
import difflib
import inspect
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from .. import gradients, randomizers, solvers
from ..auto import Auto
from ..functions import LeastSquares, SquaredNorm
from ..problem import Problem
from ..solvers import Solver
from . import _arguments

_ESTIMATORS = {"sgd": gradients.SGD, "saga": gradients.SAGA, "svrg": gradients.LooplessSVRG}


def _needs_no_arguments(kind: Any) -> bool:
    if not (isinstance(kind, type) and issubclass(kind, Solver)) or kind is Solver:
        return False
    return all(p.default is not p.empty for p in inspect.signature(kind).parameters.values())


def _methods() -> dict[str, Any]:
    """Each by its name. Loading them all takes a while, so the default does without."""
    exported = [Auto, *(getattr(solvers, name) for name in solvers.__all__)]
    return {kind.__name__: kind for kind in filter(_needs_no_arguments, exported)}


def listing(left_out: str | None = None) -> str:
    """The names of the methods, for a help page."""
    names = [name for name in _methods() if name != left_out]
    text = textwrap.fill(", ".join(names), 78, initial_indent="  ", subsequent_indent="  ")
    return f"solvers (each refuses a problem that is not of its form):\n{text}"


def add_method_options(parser: argparse.ArgumentParser, default: str) -> argparse._ArgumentGroup:
    """Add the options that `build_solver` reads, and the seed."""
    group = parser.add_argument_group("solver")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--solver", type=_name, default=default, metavar="NAME", help="default: %(default)s")
    add("--seed", type=_arguments.seed, default=0, metavar="N", help="of all draws (default: 0)")
    either("--probability", type=_arguments.share, metavar="P", help="of a prox of h in a step")
    either("--blocks", type=_arguments.count, metavar="N", help="of h to sample in a step")
    add("--gradient", choices=_ESTIMATORS, metavar="NAME", help="sample f by sgd, saga or svrg")
    add("--batch-size", type=_arguments.count, metavar="N", help="of --gradient (default: 1)")
    add("--gamma", type=_arguments.positive, metavar="X", help="the primal step")
    add("--tau", type=_arguments.positive, metavar="X", help="the dual step")
    return group


def _name(text: str) -> str:
    if text == "Auto":
        return text
    names = {name.lower(): name for name in _methods()}
    if (key := text.lower().replace("-", "").replace("_", "")) in names:
        return names[key]
    near = " or ".join(names[name] for name in difflib.get_close_matches(key, names, 2))
    raise argparse.ArgumentTypeError(f"there is no solver {text!r}" + f"; try {near}" * bool(near))


def build_solver(options: argparse.Namespace) -> Solver:
    """The method that the options describe."""
    # Each option, with the keywords under which a method may take it.
    offers: dict[str, dict[str, Any]] = {}
    if p := options.probability:
        offers["probability"] = {"p": p, "randomizer": randomizers.Bernoulli(p)}
    if size := options.blocks:
        offers["blocks"] = {"size": size, "randomizer": randomizers.Minibatch(size)}
    if options.gradient:
        offers["gradient"] = {"gradient": _ESTIMATORS[options.gradient](options.batch_size or 1)}
    elif options.batch_size:
        raise ValueError("`batch_size` needs `gradient`.")
    offers |= {name: {name: step} for name in ("gamma", "tau") if (step := getattr(options, name))}
    kind = Auto if options.solver == "Auto" else _methods()[options.solver]
    keywords = {}
    for option, offer in offers.items():
        keyword = next((name for name in offer if name in inspect.signature(kind).parameters), None)
        if keyword is None:
            raise ValueError(f"{options.solver} takes no `{option}`. Try `solver` RandProx.")
        keywords[keyword] = offer[keyword]
    return kind(**keywords)


def forms(problem: Problem, solver: Solver) -> Iterator[Problem]:
    """The problem, with its terms in each of the roles that they can take."""
    f, g, h = (getattr(problem, term) if problem.has(term) else None for term in "fgh")
    # Without h, a method that skips or samples it would have nothing to work on.
    if h is not None or not any(hasattr(solver, name) for name in ("p", "size", "randomizer")):
        yield problem
    if h is None:
        yield Problem(f=f, h=g)
        if isinstance(f, LeastSquares):
            yield Problem(g=g, h=SquaredNorm(center=f.b), K=f.operator)
        yield Problem(g=f, h=g)
    elif g is None:
        yield Problem(g=f, h=h, K=problem.K)


def first_accepted(problems: Iterable[Problem], options: argparse.Namespace) -> tuple[int, Problem]:
    """The first problem that is of the method's form, and its position."""
    # A step that is too long must be refused, and not lead to a form that allows it.
    solver = build_solver(argparse.Namespace(**vars(options) | {"gamma": None, "tau": None}))
    refusals = []
    for position, problem in enumerate(problems):
        try:
            if not isinstance(solver, Auto):
                solver.bind(problem)
            return position, problem
        except (ValueError, TypeError, NotImplementedError) as refusal:
            refusals.append(refusal)
    raise ValueError(str(refusals[0]))
