"""How a function enters the contract that the whole catalog is held to.

Each file `cases_*.py` in this folder has a list `CASES`:

    CASES = [
        Case("ridge", fn.SquaredNorm, (0.7, CENTER), like=5,
             cvxpy=lambda x, weight, center: weight * cp.sum_squares(x - center) / 2),
        Case("box", fn.Box, (-0.5, 2.0), like=(3, 2),
             cvxpy=lambda x, lower, upper: [lower <= x, x <= upper]),
        Case("linear on a tree", fn.Linear, (0.3,), like={"a": (2,), "b": (2, 2)},
             value=lambda x, c: c * (x["a"].sum() + x["b"].sum()),
             prox=lambda v, step, c: {key: v[key] - step * c for key in v}),
    ]

`pytest tests/functions/test_contract.py -m "not exhaustive" -k "cases_cones"` runs one file, and
`-k "power_cone"` one case (spaces in a name become underscores). `checks.py` has the clauses.
"""

import dataclasses
import importlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


@dataclasses.dataclass(frozen=True)
class Case:
    """One function, and an independent statement of what it is: `cvxpy`, or `value` and `prox`."""

    name: str

    build: Callable[..., Any]
    """build(*parameters) is the function. An exported name counts as covered if it is `build`,
    is spelled in the body of `build`, or is the type of the result."""

    parameters: Sequence[Any] = ()
    """Floats, NumPy arrays or pytrees of them, other than 1. They are traced, batched, cast to
    float32 and differentiated, each entry in proportion to its size. What cannot be perturbed
    (labels, groups, an orthogonal matrix, axes) stays inside `build`."""

    like: Any = 5
    """The shape of x: a length, a shape, or a pytree of shapes. Keep it small."""

    cvxpy: Callable[..., Any] | None = None
    """cvxpy(x, *parameters) is an expression, a list of constraints, or the pair of both. x has
    the structure of `like`. Variables that it creates are minimized over."""

    value: Callable[..., Any] | None = None
    """value(x, *parameters) in NumPy, `inf` outside the domain. It goes before `cvxpy`."""

    prox: Callable[..., Any] | None = None
    """prox(v, step, *parameters) in NumPy, for a scalar step. It goes before `cvxpy`."""

    kinks: Sequence[Any] = ()
    """Up to 8 awkward points, taken with step 1. Zero, ties and outputs of the prox are added."""

    complex: bool = False
    """Whether x is complex."""

    scale: float = 1.0
    """Random entries have 0.1 to 5 times this size: they should reach every branch of the prox."""

    cancels: str = ""
    """Why, if so, the error in float32 scales with the input and not with the answer."""


def gather():
    """The cases of every file by its name, and the errors of the files that do not import."""
    cases, errors = {}, {}
    for path in sorted(Path(__file__).parent.glob("cases_*.py")):
        try:
            cases[path.stem] = importlib.import_module(f"tests.functions.{path.stem}").CASES
        except Exception as error:
            errors[path.stem] = error
    return cases, errors
