"""`randprox-jax fit`: a linear model from a file of samples."""

import argparse
from typing import Any

import numpy as np

from ..io import Samples
from ._exits import Exit
from ._files import require_writable
from ._methods import build_solver
from ._models import MODELS, add_model_options, build_problem, penalties, read
from ._output import counted, deliver, largest, table
from ._solving import add_solving_options, solved

USAGE = "FILE [options]"
SUMMARY = "Fit a lasso, fused lasso, logistic model or SVM to a CSV or LIBSVM file."
DETAILS = f"""\
examples:
  randprox-jax fit houses.csv --label price --l1 50 --intercept
  randprox-jax fit a9a.bz2 --model svm --solver SDCA --seed 1 -o svm.json

{MODELS}"""


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="may be compressed; - is standard input")
    add_model_options(parser)
    add_solving_options(parser)


def run(options: argparse.Namespace) -> Exit:
    solver, weights = build_solver(options), penalties(options)
    require_writable(options.file, options.output)
    samples = read(options)
    outcome = solved(build_problem(samples, options), solver, options)
    record = outcome.record(options) | {
        "model": options.model,
        "penalties": weights,
        "samples": len(samples.labels),
        "label_column": samples.label_column,
        "classes": samples.classes,
        "features": samples.features,
        **dict.fromkeys(("weights", "intercept", "accuracy", "rms_error")),
        "notes": samples.notes,
    }
    model = "".join([options.model, *(f", {name} = {w:g}" for name, w in weights.items() if w)])
    rows = {"data": _describe(samples), "model": model, **outcome.rows()}
    if outcome.has_point:
        record |= _fitted(np.asarray(outcome.solution.x), samples)
        rows |= _fitted_rows(record, options.intercept)
    deliver(record, table(f"{options.file}: {outcome.result.name}", rows), options)
    return outcome.conclude(options)


def _describe(samples: Samples) -> str:
    text = f"{counted(len(samples.labels), 'sample')}, {counted(len(samples.features), 'feature')}"
    if samples.label_column is not None:
        text += f", labels in column {samples.label_column!r}"
    return text


def _fitted(x: np.ndarray, samples: Samples) -> dict[str, Any]:
    """The weights, and how well they fit the samples."""
    weights, intercept = x[: len(samples.features)] + 0.0, x[len(samples.features) :].sum()
    scores, fitted = (
        samples.matrix @ weights + intercept,
        {"weights": weights, "intercept": intercept},
    )
    if samples.classes is None:
        return fitted | {"rms_error": np.sqrt(np.mean((scores - samples.labels) ** 2))}
    return fitted | {"accuracy": np.mean((scores > 0) == (samples.labels > 0))}


def _fitted_rows(record: dict[str, Any], has_intercept: bool) -> dict[str, str]:
    if record["classes"] is None:
        rows = {"rms error": f"{record['rms_error']:.6g} on these samples"}
    else:
        negative, positive = record["classes"]
        others = "the others" if negative is None else repr(negative)
        rows = {
            "classes": f"{positive!r} where the score is above 0, else {others}",
            "accuracy": f"{record['accuracy']:.2%} on these samples",
        }
    rows["weights"] = f"{np.count_nonzero(record['weights']):,} nonzero"
    rows["largest"] = largest(record["features"], record["weights"])
    return rows | ({"intercept": f"{record['intercept']:.6g}"} if has_intercept else {})
