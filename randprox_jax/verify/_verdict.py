"""From evidence to a verdict, and the reasons for it."""

import numpy as np

from ._chart import Allowance, Chart
from ._evidence import Evidence
from ._report import Verdict
from ._runs import Runs

# "holds" needs a failure by this share of 1 - rate to be visible, at the scale of the problem.
_RESOLUTION = 0.02
# What stands in for 1 - rate where there is no linear rate.
_CONVEX_GAP = 0.05
# A reference is as good as its precision allows up to this many units in the last place.
_ACCURATE_ULPS = 1000


def decide(
    evidence: Evidence,
    runs: Runs,
    rate: float,
    is_claimed: bool,
    chart: Chart,
    residual: float,
    dtype: np.dtype,
    gaps: list[str],
) -> tuple[Verdict, list[str]]:
    """The verdict and its notes. `residual` is the reference's, and `gaps` limit the search."""
    allowance, size = Allowance(*map(float, chart.allowance)), float(chart.radius) ** 2
    is_accurate = residual <= _ACCURATE_ULPS * np.finfo(dtype).eps
    remarks = [] if is_claimed else ["Nothing is claimed, so the test was that Psi does not grow."]
    if not is_accurate:
        remarks.append(
            f"The reference has a relative residual of {residual:.1e}, so nothing can be seen "
            f"below Psi = {allowance.at(0.0):.1e}. Pass a more accurate one as solution=."
        )
    if failures := _failures(evidence, runs):
        return "violated", failures + remarks
    doubts = list(gaps)
    blur, gap = allowance.at(size, size) / size, 1 - rate if rate < 1 else _CONVEX_GAP
    if not residual <= np.finfo(dtype).eps ** (1 / 3):
        # A diverging multiplier makes the scale so large that any error looks small beside it.
        doubts.append("The reference is too inaccurate. The problem may have no solution.")
    elif not blur <= _RESOLUTION * gap:
        cause = f"{dtype} is too coarse" if is_accurate else "The reference is too inaccurate"
        advice = " Use float64." if is_accurate and dtype != np.float64 else ""
        doubts.append(f"{cause}: ratios are blurred by {blur:.1e}, beside {gap:.1e}.{advice}")
    if evidence.is_broken.any() or not evidence.counts.any() or not np.isfinite(runs.mean).all():
        doubts.append("Psi or a step gave a value that is not finite.")
    if evidence.is_open.any():
        doubts.append(
            "The outcomes of a step had to be sampled, and the interval of a ratio reaches above "
            "the rate. On a smaller problem they may be few enough to list."
        )
    return "holds" if is_claimed and not doubts else "undecided", doubts + remarks


def _failures(evidence: Evidence, runs: Runs) -> list[str]:
    failures = []
    if evidence.violates.any():
        count = f"{evidence.violates.sum()} of {len(evidence.violates)}"
        failures.append(f"The claim fails at {count} states; `worst_state` is one of them.")
    if evidence.is_negative.any():
        failures.append("Psi takes negative values, so it bounds nothing.")
    if runs.exceeds_bound_at is not None:
        failures.append(f"The mean of Psi is above its bound at step {runs.exceeds_bound_at:,}.")
    return failures
