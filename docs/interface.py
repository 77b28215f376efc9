"""The public interface: what the reference shows, and what a test pins."""

import importlib
import inspect
from collections.abc import Iterator
from typing import Any

import randprox_jax as rp

# Beside its constructor, a class offers only these members. A subclass offers those of its base.
MEMBERS = {
    "Problem": "f g h K like dtype objective has start",
    "Solution": "x u objective result success stats state history method gamma tau",
    "Result": "converged max_steps nonfinite invalid_input infeasible unbounded stalled stopped "
    "message",
    "Solver": "bind",
    "Stepper": "problem gamma tau init step draw apply outcomes advance guarantee "
    "advance_rounds resume work",
    "Work": "prox_evaluations gradient_evaluations rounds numbers_sent numbers_received",
    "Guarantee": "rate noise theorem statement lyapunov descent coordinates state",
    "Function": "__call__ prox grad conjugate smoothness strong_convexity is_separable "
    "is_indicator is_quadratic as_pieces as_summands",
    "Operator": "__call__ adjoint domain norm with_norm T",
    "Randomizer": "draw apply omega second_moment selection outcomes is_linear acts_by_block",
    "Report": "verdict holds rate worst_ratio worst_state runs notes plot to_json exact_rate",
    "Curves": "axes error steps prox_evaluations gradient_evaluations at cost plot "
    "metrics rounds numbers_sent numbers_received diverged selected best to_frame",
    "Runs": "steps mean lower upper quantiles bound reliable_steps fitted_rate",
    "ConvexLayer": "__call__ solve parameters",
    "Layer": "__call__",
    "RandProxState": "count key u",
    "Samples": "matrix labels features label_column classes notes",
    "Program": "P q offset A lower upper bounds maximize variables constraints notes problem",
}
# These are imported only on request.
BRIDGES = ("cvxpy", "sklearn")
# The library makes these and users only read them, so their constructors are not public.
RETURNED = {
    "Solution",
    "Result",
    "SolveError",
    "Report",
    "Runs",
    "Curves",
    "RandProxState",
    "Samples",
    "Program",
    "FileError",
    "CheckpointError",
}


def exports() -> Iterator[tuple[str, dict[str, Any]]]:
    """Each public module's name, and the classes and functions that it exports."""
    yield rp.__name__, _contents(rp)
    for name in rp.__all__:
        if inspect.ismodule(getattr(rp, name)):
            module = importlib.import_module(f"{rp.__name__}.{name}")
            yield module.__name__, _contents(module)
    for name in BRIDGES:
        yield f"{rp.__name__}.{name}", _contents(importlib.import_module(f"{rp.__name__}.{name}"))


def members(module: str, name: str) -> list[str]:
    """The public members of the class with this name."""
    if (module, name) == (f"{rp.__name__}.cvxpy", "Solver"):
        return []
    return MEMBERS.get(name, "").split()


def _contents(module: Any) -> dict[str, Any]:
    values = {name: getattr(module, name) for name in sorted(module.__all__)}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}
