"""Write docs/theorems.md by checking every theorem on an instance.

Run it from the root of the repository: `python -m docs.generate_theorems`. It takes a few minutes,
and fails if a verdict is not the expected one.
"""

import math
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax

from tests.verify.bounds import BOUNDS, SEEDS, STEPS, Bound
from tests.verify.theorems import PAPERS, Theorem

PAGE = Path(__file__).with_name("theorems.md")

TEMPLATE = """\
# The theorems, checked

<!-- Written by `python -m docs.generate_theorems`: edit that script or its instances. -->

Each row is one call of [`rp.verify.check`](verifying.md) in float64, with {seeds} seeds and {steps}
steps. The instances are in `tests/verify/theorems.py`, and sq is |x|²/2.

- **Proven rate** is the c in E[Psi(next) + descent] <= c Psi + noise. It is 1 for a theorem without
  a linear rate, which is then checked with its descent term.
- **Worst ratio** is the largest (E[Psi(next) + descent] - noise) / Psi that was found. Where it
  equals the proven rate, the theorem is tight on that instance.
- **Observed rate** is fitted to the mean of Psi over the runs, so it carries sampling error. A
  typical run is faster than the worst state, and near a noise floor the observed rate is about 1.

Psi and c are those of the method's `guarantee`, which has sharper constants than the paper where
its proof allows. Rows marked "as printed" are errata, and are expected to fail. Theorems on almost
sure convergence are checked through the inequality that proves them. SDM's Theorems 7 and 8 say
that two methods take the same steps, so their rows check the rate that SDCA and SPDHG gain.
The federated theorems with an estimator are this library's extensions of the papers' proofs.
Natural compression has too many outcomes to list, and its worst ratio is nearer to the rate than a
sample can resolve, so that row is undecided.

{papers}
## Bounds on whole runs

These theorems bound a mean at every step t, mostly at the average of the iterates so far. The last
column is the largest ratio of that mean, over {seeds} runs, to its bound, for t up to {steps}.

{bounds}"""


def theorem_row(theorem: Theorem) -> str:
    report = theorem.check()
    if report.verdict != theorem.verdict:
        raise AssertionError(report)
    numbers = report.rate, report.worst_ratio, report.runs.fitted_rate
    cells = ("none" if math.isnan(number) else f"{number:.5f}" for number in numbers)
    return _row(theorem.name, theorem.words, *cells, report.verdict)


def bound_row(bound: Bound) -> str:
    if not (share := bound.largest_share()) <= 1:
        raise AssertionError(f"The mean is {share} times its bound")
    return _row(bound.name, bound.words, f"{share:.3g}")


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |\n"


def main() -> None:
    failures = []

    def table(heads: tuple[str, ...], row: Callable[[Any], str], entries: Iterable[Any]) -> str:
        text = _row(*heads) + _row(*["---"] * len(heads))
        for entry in entries:
            try:
                text += (line := row(entry))
            except Exception as error:
                # One failure should not hide the next, minutes later.
                failures.append(line := f"FAILED {entry.name}, {entry.words}: {error}\n")
            print(line, end="", flush=True)
        return text

    heads = "theorem", "instance", "proven rate", "worst ratio", "observed rate", "verdict"
    papers = [f"## {name}\n\n{table(heads, theorem_row, own)}" for name, own in PAPERS.items()]
    bounds = table(("theorem", "what is bounded", "share of the bound"), bound_row, BOUNDS)
    if failures:
        sys.exit("".join(failures))
    PAGE.write_text(
        TEMPLATE.format(seeds=SEEDS, steps=STEPS, papers="\n".join(papers), bounds=bounds)
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
