"""Write docs/functions.md from the docstrings and the flags of the exported functions.

Run it from the root of the repository: `python -m docs.generate_functions`. The flags are read
off the instances that the contract test holds to them.
"""

import inspect
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from randprox_jax import functions as fn
from tests.functions.contract import Case, gather
from tests.functions.layout import Layout

PAGE = Path(__file__).with_name("functions.md")
# What Markdown would read as emphasis, a tag or a link.
MARKUP = re.compile(r"[*]|<(?=\w)|(?<!\w)_|_(?!\w)|\](?=[(\[])")

TEMPLATE = """\
# Functions

<!-- Written by `python -m docs.generate_functions`: edit that script or the docstrings. -->

Every name here is in `randprox_jax.functions`. [Recipes](recipes.md) has the functions that are
expressions of these. To write one, see [Adding your own](extending.md#a-function).

```python
import jax
import jax.numpy as jnp
from randprox_jax import functions as fn

v = jnp.array([3.0, -0.5])
assert fn.L1Norm(2.0)(v) == 7
assert fn.L1Norm(2.0).prox(v, 0.5).tolist() == [2, 0]
assert jax.grad(lambda weight: fn.L1Norm(weight).prox(v, 0.5)[0])(2.0) == -0.5
```

| member | meaning |
|---|---|
| `fun(x)` | the value: a real scalar, `inf` outside the domain |
| `fun.prox(v, step)` | the x that minimizes step fun(x) + \\|x - v\\|^2 / 2, differentiable in v, \
the step and the function's numbers |
| `fun.grad(x)` | the gradient of a smooth function |
| `fun.conjugate()` | u -> sup over x of \\<u, x> - fun(x); for a set, its support function |
| `fun.smoothness` | a Lipschitz constant of the gradient, or `inf` |
| `fun.strong_convexity` | a modulus of strong convexity, or 0 |

In the tables, \\|x\\| is the 2-norm, and the columns say:

- **smooth**: it has `grad`, so it can be the term f.
- **prox**: it has an exact `prox`, so it can be the term g or h. "Iterative if large" is exact for
  a dense or structured operator, or one with at most 1024 rows or columns. For any other it takes
  conjugate gradients, and gives NaN if they do not reach working precision. So does `Graph`.
- **weighted**: `prox` takes an array of steps, one for each entry.
- **conjugate**: the conjugate has a value. Its prox exists whenever the function's does.

"Some" means that it depends on the arguments, as the docstring explains.

## Penalties and losses

{penalties}

## Sets

These are indicators, 0 on the set and `inf` off it, and the prox is the projection.

{sets}

## Functions made from others

Their properties and constants follow from those of what they are given. `c * fun` scales a
function, and `fun + other` adds two.

{rules}
"""


def has_conjugate(function: fn.Function, case: Case) -> bool:
    layout = Layout.of_shapes(case.like, case.complex)
    try:
        jax.eval_shape(lambda u: function.conjugate()(u), layout.unflatten(np.zeros(layout.size)))
    except NotImplementedError:
        return False
    return True


COLUMNS: dict[str, Callable[[fn.Function, Case], bool]] = {
    "smooth": lambda function, _: function.is_smooth,
    "prox": lambda function, _: function.has_prox,
    "weighted": lambda function, _: function.has_weighted_prox,
    "conjugate": has_conjugate,
}


def call(name: str) -> str:
    """The constructor's signature, without annotations."""
    maker = getattr(fn, name)
    if inspect.isclass(maker):
        parameters = list(inspect.signature(maker.__init__).parameters.values())[1:]
    else:
        parameters = list(inspect.signature(maker).parameters.values())
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return f"`{name}{bare}`"


def formula(name: str) -> str:
    """The first paragraph of the docstring, as a cell of a Markdown table."""
    text = " ".join(inspect.cleandoc(getattr(fn, name).__doc__).split("\n\n")[0].split())
    pieces = text.split("`")
    pieces[::2] = [MARKUP.sub(r"\\\g<0>", piece) for piece in pieces[::2]]
    return "`".join(pieces).replace("|", r"\|")


def takes_functions(name: str) -> bool:
    maker = getattr(fn, name)
    parameters = inspect.signature(maker.__init__ if inspect.isclass(maker) else maker).parameters
    return any(re.search(r"\bFunction\b", str(p.annotation)) for p in parameters.values())


def table(names: Iterable[str], examples: dict[str, Any], columns: tuple[str, ...]) -> str:
    rows = [["name", "formula", *columns], ["---"] * (2 + len(columns))]
    for name in names:
        found = [{COLUMNS[column](*example) for example in examples[name]} for column in columns]
        marks = ["some" if len(seen) > 1 else "yes" if seen.pop() else "" for seen in found]
        if "prox" in columns and "conjugate gradients" in " ".join(
            getattr(fn, name).__doc__.split()
        ):
            marks[columns.index("prox")] = "iterative if large"
        rows.append([call(name), formula(name), *marks])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def page() -> str:
    names = sorted(set(fn.__all__) - {"Function"}, key=str.lower)
    rules = [name for name in names if takes_functions(name)]
    examples: dict[str, Any] = {name: [] for name in names if name not in rules}
    for cases in gather()[0].values():
        for case in cases:
            function = case.build(*case.parameters)
            while isinstance(function, fn.Translated):
                function = function.function
            for name in {type(function).__name__, getattr(case.build, "__name__", "")}:
                examples.get(name, []).append((function, case))
    if missing := [name for name, found in examples.items() if not found]:
        raise LookupError(f"No case in tests/functions builds {', '.join(missing)}")
    sets = [name for name, found in examples.items() if all(f.is_indicator for f, _ in found)]
    return TEMPLATE.format(
        penalties=table((name for name in examples if name not in sets), examples, (*COLUMNS,)),
        sets=table(sets, examples, ("weighted", "conjugate")),
        rules=table(rules, examples, ()),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    PAGE.write_text(page())
