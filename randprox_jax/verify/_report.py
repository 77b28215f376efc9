"""What `check` returns."""

import dataclasses
import json
import math
import textwrap
from typing import Any, Literal

import jax

from .. import plot
from .._core.plain import plain
from ._runs import Runs

Verdict = Literal["holds", "violated", "undecided"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The outcome of `check`. A ratio is (E[Psi(next) + descent] - noise) / Psi at one state.

    Attributes:
        verdict: "violated" if the claim fails by more than rounding, sampling and the error of the
            reference can explain; "holds" if it was met at every state that was tried, and a
            failure would have shown; otherwise "undecided". `notes` says why.
        statement: the claim in words.
        rate, noise: the numbers that were claimed.
        worst_ratio: the ratio at `worst_state`. The claim is that it never exceeds `rate`.
        worst_interval: where that ratio lies, given rounding and any sampling error.
        worst_state: the state that contracts least, and so the counterexample if there is one.
        ratios: the worst ratio among the states of each origin: "runs", "random" and "search".
        states: how many states were tried.
        outcomes: how many draws each expectation was taken over.
        is_exact: whether those are all the outcomes, and not a sample.
        reference_residual: the optimality residuals of the reference, relative to their terms.
        runs: Psi along the runs.
        exact_rate: that of `verify.exact_rate`, if the problem is small and has one; else None.
    """

    verdict: Verdict
    statement: str
    rate: float
    noise: float
    worst_ratio: float
    worst_interval: tuple[float, float]
    worst_state: Any
    ratios: dict[str, float]
    states: int
    outcomes: int
    is_exact: bool
    reference_residual: float
    runs: Runs
    notes: tuple[str, ...]
    exact_rate: float | None

    @property
    def holds(self) -> bool:
        """Whether the verdict is "holds"."""
        return self.verdict == "holds"

    def __repr__(self) -> str:
        runs = self.runs
        # Enough digits to see 1 - rate.
        digits = 6 + (max(0, -math.floor(math.log10(1 - self.rate)) - 2) if self.rate < 1 else 0)

        def number(value: float) -> str:
            return f"{value:.{digits}{'f' if abs(value) < 1e3 else 'g'}}"

        worst, how = number(self.worst_ratio), f"exact, over {self.outcomes:,} outcomes"
        if not self.is_exact:
            worst += ", between {} and {}".format(*map(number, self.worst_interval))
            how = f"from {self.outcomes:,} sampled draws"
        observed = "none" if math.isnan(runs.fitted_rate) else number(runs.fitted_rate)
        rows = {
            "claimed rate": number(self.rate) + f", with noise {self.noise:.3g}" * (self.noise > 0),
            "exact rate": "" if self.exact_rate is None else number(self.exact_rate),
            "worst ratio": f"{worst} ({self.states} states; {how})",
            "observed rate": f"{observed} ({runs.seeds:,} seeds, {runs.reliable_steps:,} steps)",
            "reference": f"relative residual {self.reference_residual:.1e}",
        }
        lines = [f"  {name:<15}{value}" for name, value in rows.items() if value]
        statement, *notes = (
            textwrap.fill(text, 96, initial_indent="  ", subsequent_indent="  ")
            for text in (self.statement, *self.notes)
        )
        return "\n".join([f"Verdict: {self.verdict}", statement, *lines, *notes])

    def to_json(self) -> str:
        """Every attribute as strict JSON. Numbers that are not finite become null."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        leaves = jax.tree.leaves_with_path(self.worst_state)
        fields["worst_state"] = {jax.tree_util.keystr(at).lstrip("."): leaf for at, leaf in leaves}
        return json.dumps(plain({**fields, "runs": vars(self.runs)}), allow_nan=False)

    def plot(self, ax: Any = None) -> Any:
        """The mean of Psi, its bands and the bound, on these Matplotlib axes or new ones."""
        runs = self.runs
        low, _, high = runs.quantiles.values()
        bands = {"interval of the mean": (runs.lower, runs.upper), "90% of the runs": (low, high)}
        ax = plot.contraction(runs.steps, runs.mean, runs.bound, bands, runs.reliable_steps, ax)
        ax.set_title(f"Rate {self.rate:.6g}: {self.verdict}")
        return ax
