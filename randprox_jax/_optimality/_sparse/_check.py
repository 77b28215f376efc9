"""The test of optimality for a presolved program: the residuals, and then the error estimate."""

from typing import NamedTuple

import numpy as np

from ...problem import HostVector
from .._pieces import Interior
from .._tolerance import SMALL_ENTRY_SHARE, Tolerance
from ._presolved import HostScales, Presolved
from ._quasi_definite import EPSILON, dot, norm
from ._step import SparseStep

# The least shares with which an offset in x, and the gradient at zero, count among the terms.
_LEVEL, _SLOPE_AT_ZERO = 1e-3, 1e-4


class HostTrial(NamedTuple):
    """A point on the faces that an interior one is near, with its residuals and their terms."""

    x: HostVector
    duals: HostVector
    objective: float
    residuals: tuple[HostVector, HostVector]
    terms: tuple[HostVector, HostVector]
    roundings: tuple[float, float]


def trial(program: Presolved, x: HostVector, duals: HostVector, scales: HostScales) -> HostTrial:
    """One proximal step of the multipliers, which then tell the entries of x that g holds."""
    center, curvature, steps = program.center, program.curvature, scales.steps
    z = program.image(x)
    duals = program.clipped((duals + steps * (z - center)) / (1 + steps * curvature))
    at = np.flatnonzero(program.is_of_g & (_violation(program, z, duals) != 0))
    x = x.copy()
    faces = (center[at] + curvature[at] * duals[at]) / program.factors[at]
    x[program.sources[at] - program.K.shape[0]] = faces
    z, slope = program.image(x), program.P @ x + program.q
    primal, summed = _violation(program, z, duals), program.image_sizes(x)
    pushed = program.adjoint_sizes(duals)
    level = max(np.fmin(2 * norm(x - x.mean()) / norm(x), 1), _LEVEL)
    sizes = abs(program.q) + program.diagonal * abs(x)
    return HostTrial(
        x=x,
        duals=duals,
        objective=dot(x, slope + program.q) / 2 + program.offset + _value(program, z),
        residuals=(primal, slope + program.adjoint(duals)),
        terms=(
            np.maximum(np.maximum(abs(z), abs(z - primal)), level * summed),
            np.maximum(np.maximum(abs(slope), pushed), _SLOPE_AT_ZERO * sizes),
        ),
        roundings=(8 * EPSILON * norm(summed), 8 * EPSILON * norm(sizes + pushed)),
    )


def _violation(program: Presolved, z: HostVector, duals: HostVector) -> HostVector:
    """z, less the nearest point at which the duals are subgradients."""
    offset, (upper, lower) = z - program.center - program.curvature * duals, program.bounds
    return np.where(np.where(offset > 0, duals < upper, duals > lower), offset, 0)


def _slopes(program: Presolved, z: HostVector) -> HostVector:
    """The maximizer of each piece; 0 where that is infinite, as for a violated constraint."""
    ratios: HostVector = np.where(z == program.center, 0, (z - program.center) / program.curvature)
    slopes = program.clipped(ratios)
    return np.where(abs(slopes) < 1e300, slopes, 0)


def _value(program: Presolved, z: HostVector) -> float:
    slopes = _slopes(program, z)
    return dot(slopes, z - program.center - program.curvature * slopes / 2)


def excess(point: HostTrial, tolerance: Tolerance, data_sizes: HostVector) -> tuple[float, bool]:
    """The larger residual as a multiple of its tolerance, and whether all terms have vanished."""
    rtol, atol = float(tolerance.rtol), float(tolerance.atol)
    excesses, vanished = [], []
    for value, terms, rounding, data_size in zip(*point[3:], data_sizes, strict=True):
        size, noise = norm(terms), rounding * (rtol > 0)
        floor = atol + SMALL_ENTRY_SHARE * rtol * size + noise
        entrywise = norm(value / (floor + rtol * len(value) ** 0.5 * terms))
        own = max(norm(value) / (atol + rtol * size + noise), entrywise) if value.any() else 0.0
        vanished.append(size <= min(rtol, 100 * EPSILON) * data_size)
        excesses.append(0.0 if vanished[-1] else own)
    return np.max(excesses), any(vanished)


def estimated_error(step: SparseStep, point: HostTrial) -> float:
    """The complementarity gap, the price of the violations, and what a Newton step would change.

    That step is refined against the system without its shift, so it finds flat directions, and
    multipliers that are far larger than the present ones.
    """
    program, (primal, dual) = step.barrier, point.residuals
    slopes = _slopes(program, program.image(point.x))
    gap = dot(abs(slopes - point.duals), abs(primal))
    # A point that has run off along a ray looks flat from there, but the way back counts too.
    gap += max(abs(dot(dual, point.x)) - point.roundings[1] * norm(point.x), 0)
    changes = (step.newton(dual, primal, share) for share in (np.inf, 1e-3))
    return gap + max(abs(dot(dual, dx)) + abs(dot(primal, du)) for dx, du in changes)


def allowed_error(program: Presolved, point: HostTrial, tolerance: Tolerance) -> float:
    """The promise, or what the last digits of x and of the terms do to the objective."""
    x, digits = point.x, 1e-12 * tolerance.looseness
    cancelled = EPSILON * (abs(program.offset) + dot(abs(program.q), abs(x)))
    # The multipliers of constraints have no say here, since they can run off without bound.
    slopes = abs(program.P @ x + program.q) + program.adjoint_sizes(
        _slopes(program, program.image(x))
    )
    floor = digits * norm(slopes * x) + digits**2 * dot(program.diagonal, x**2)
    absolute = float(tolerance.atol) * np.hypot(norm(x), norm(point.duals))
    return tolerance.objective_share * max(abs(point.objective), cancelled) + floor + absolute


def size(point: Interior, scales: HostScales) -> float:
    """The mean energy of an entry of x or u: the scale of a product of slack and multiplier."""
    total = dot(scales.curvature, point.x**2) + dot(point.duals, point.duals / scales.steps)
    return total / (len(point.x) + len(point.duals))


def worth_of_vanished(point: HostTrial, data_sizes: HostVector) -> float:
    """The error in the objective that terms leave which are only rounding beside the data."""
    primal, dual = 100 * EPSILON * data_sizes
    return primal * norm(point.duals) + dual * norm(point.x) + primal * dual
