"""`randprox-jax selftest`: known answers, on whatever device is present."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import functions, verify
from ..driver import solve
from ..problem import Problem
from ..solvers import ProxSkip
from ._exits import Exit
from ._interrupts import interruptible
from ._messages import tell

USAGE = "[--precision NAME]"
SUMMARY = "Run a solve, a batch, a gradient and a rate check against known answers."
DETAILS = "It takes about a minute, most of which is compilation."
_ROWS, _COLUMNS, _SUPPORT, _BATCH = 60, 12, 4, 64
# Products that are rounded to TF32 or bfloat16 miss the first of these.
_ALLOWED = {"float32": 1e-4, "float64": 1e-6}


class _Check(NamedTuple):
    compute: Callable[[], Any]
    answer: np.ndarray


def run(options: argparse.Namespace) -> Exit:
    device, allowed = jax.devices()[0], _ALLOWED[options.precision]
    print(
        f"{device.device_kind} ({device.platform}, the first of {jax.device_count()}), "
        f"JAX {jax.__version__}, {options.precision}. Errors up to {allowed:.0e} pass.\n\n"
        f"{'':<12}{'error':>10}{'first call':>13}{'again':>12}",
        flush=True,
    )
    failed = []
    for name, check in _checks().items():
        with interruptible():
            (value, first), (_, again) = _timed(check.compute), _timed(check.compute)
        error = np.max(abs(value - check.answer)) / np.max(abs(check.answer))
        failed += [] if error <= allowed else [name]
        verdict = "FAILED" if name in failed else "ok"
        print(f"{name:<12}{error:>10.1e}{first:>11.1f} s{again:>10.3f} s   {verdict}", flush=True)
    if failed:
        tell(f"Wrong answers on this device: {', '.join(failed)}.")
    return Exit.wrong_answer if failed else Exit.success


def _timed(compute: Callable[[], Any]) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return np.asarray(compute()), time.perf_counter() - start


def _checks() -> dict[str, _Check]:
    """Lassos whose data are made from their solutions x and subgradients s: A'(b - Ax) = s."""
    random = np.random.default_rng(0)
    A, x = random.normal(size=(_ROWS, _COLUMNS)), np.zeros((_BATCH, _COLUMNS))
    x[:, :_SUPPORT] = random.uniform(1, 2, (_BATCH, _SUPPORT))
    slopes = np.where(x > 0, 1, random.uniform(-0.5, 0.5, x.shape))
    b = x @ A.T + slopes @ np.linalg.pinv(A)

    def fit(b: Any) -> Any:
        # A plain product, as users write it, is what an accelerator would round.
        def misfit(x: Any) -> Any:
            return jnp.sum((jnp.asarray(A) @ x - b) ** 2) / 2

        solution = solve(Problem(misfit, functions.L1Norm(1.0), like=(_COLUMNS,)), throw=False)
        return jnp.where(solution.success, solution.x, jnp.nan)

    one, batch = jax.jit(fit), jax.jit(jax.vmap(fit))
    gradient = jax.jit(jax.grad(lambda b: jnp.sum(fit(b))))
    return {
        "solve": _Check(lambda: one(b[0]), x[0]),
        "batch": _Check(lambda: batch(b), x),
        "gradient": _Check(lambda: gradient(b[0]), np.linalg.pinv(A[:, :_SUPPORT]).sum(axis=0)),
        "rate check": _Check(_confirmed_rate, np.asarray(1 - 0.25**2)),
    }


def _confirmed_rate() -> float:
    """The rate of ProxSkip, which is 1 - p^2 for so small a p, if the check confirms it."""
    f = functions.SquaredNorm(np.array([1.0, 2, 4]), np.array([2.0, -1, 0.01]))
    problem = Problem(f, h=functions.L1Norm(0.5))
    report = verify.check(
        problem, ProxSkip(jnp.asarray(0.25)), key=jax.random.key(0), seeds=1024, steps=40
    )
    return float(report.rate) if report.holds else np.nan
