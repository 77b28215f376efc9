"""The models that are fitted to a file of samples, and the options that read it."""

import argparse
from typing import Any

from .. import io, models
from ..io import SAMPLE_FORMATS
from ..problem import Problem
from . import _arguments
from ._messages import tell_notes

# The penalties of each model, with their default weights.
_PENALTIES: dict[str, dict[str, float]] = {
    "lasso": {"l1": 1.0},
    "fused-lasso": {"l1": 1.0, "fusion": 1.0},
    "logistic": {"l2": 1.0, "l1": 0.0},
    "svm": {"l2": 1.0},
}
_CLASSIFIERS = ("logistic", "svm")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}

MODELS = """\
models, for samples A with labels b (the losses are sums, not means):
  lasso        |Aw - b|^2 / 2 + l1 |w|_1
  fused-lasso  |Aw - b|^2 / 2 + l1 |w|_1 + fusion sum of |w[j + 1] - w[j]|
  logistic     sum of log(1 + exp(-b Aw)) + l2 |w|^2 / 2 + l1 |w|_1
  svm          sum of max(0, 1 - b Aw) + l2 |w|^2 / 2"""


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `read` and `build_problem` take."""
    add, weight = parser.add_argument_group("model").add_argument, _arguments.nonnegative
    add("--model", choices=_PENALTIES, default="lasso", metavar="NAME", help="default: lasso")
    add("--l1", type=weight, metavar="X", help="default: 1, but 0 for logistic")
    add("--l2", type=weight, metavar="X", help="default: 1")
    add("--fusion", type=weight, metavar="X", help="default: 1")
    add("--intercept", action="store_true", help="add a constant to Aw, which is not penalized")
    add("--positive", metavar="LABEL", help="the class to set against all others")
    add = parser.add_argument_group("file (by default its content settles these)").add_argument
    add("--format", choices=SAMPLE_FORMATS, help="csv is a table with any separator")
    add("--label", metavar="COLUMN", help="by name, or by number from 1; -1 is the last")
    add("--ignore", metavar="COLUMN", nargs="+", action="extend", default=[], help="leave them out")
    add("--header", choices=("yes", "no"), help="whether a row names the columns")
    add("--separator", metavar="CHAR", help="a character, or the word tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1251")


def given_options(options: argparse.Namespace) -> list[str]:
    """Those of these options that differ from their defaults."""
    add_model_options(parser := argparse.ArgumentParser())
    defaults = vars(parser.parse_args([]))
    return [name for name, default in defaults.items() if getattr(options, name) != default]


def penalties(options: argparse.Namespace) -> dict[str, float]:
    """The weight of each penalty of the model."""
    weights = dict(_PENALTIES[options.model])
    for name in ("l1", "l2", "fusion"):
        if (weight := getattr(options, name)) is not None:
            if name not in weights:
                own = " and ".join(f"`{name}`" for name in weights)
                raise ValueError(f"The model {options.model} takes {own}, but no `{name}`.")
            weights[name] = weight
    return weights


def read(options: argparse.Namespace) -> io.Samples:
    """The samples, with labels that suit the model."""
    if options.positive is not None and options.model not in _CLASSIFIERS:
        raise ValueError("`positive` needs `binary`.")
    samples = io.read_samples(
        options.file,
        binary=options.model in _CLASSIFIERS,
        positive=options.positive,
        label=options.label,
        ignore=options.ignore,
        format=options.format,
        header=None if options.header is None else options.header == "yes",
        separator=_SEPARATOR_NAMES.get(options.separator, options.separator),
        decimal=options.decimal,
        encoding=options.encoding,
    )
    tell_notes(samples.notes, options)
    return samples


def build_problem(samples: io.Samples, options: argparse.Namespace) -> Problem:
    """The model's problem. Its x holds the weights, and then any intercept."""
    A, b, weights = samples.matrix, samples.labels, dict[str, Any](penalties(options))
    if options.model in _CLASSIFIERS:
        classifier = models.svm if options.model == "svm" else models.logistic_regression
        return classifier(A, b, **weights, intercept=options.intercept)
    if options.model == "lasso":
        return models.lasso(A, b, weights["l1"], options.intercept)
    return models.fused_lasso(A, b, weights["l1"], weights["fusion"], options.intercept)
