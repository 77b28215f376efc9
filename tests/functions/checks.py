"""The clauses of the contract. Each takes a `Subject`, and asserts what applies to it."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis.extra.numpy import arrays

from tests.functions import references
from tests.functions.comparing import close, dot, require, size
from tests.functions.references import EXACT
from tests.functions.subject import BATCH, quick_jit, single

SINGLE = 100 * np.finfo(np.float32).eps
MAGNITUDES = (1e-25, 1e-8, 1e4, 1e8, 1e25)


def value(subject):
    """The value is the independent one, inside the domain and outside."""
    facts = subject.evaluate(subject.generic)
    answers = [references.value(subject.case, subject.layout, v) for v in facts.v[:5]]
    due, tolerance = np.transpose(answers)
    close(facts.value[:5], due, tolerance * (1 + np.abs(due)), "value", x=facts.v)
    if subject.function.is_smooth:
        direction = subject.random("slope").normal(size=facts.v.shape)
        ahead, behind = (
            subject.evaluate(subject.inputs(facts.v + h * direction, 1.0)) for h in (1e-6, -1e-6)
        )
        slope = (ahead.value - behind.value) / 2e-6
        tolerance = 1e-6 * (1 + size(slope, facts.value))
        close(dot(facts.grad, direction), slope, tolerance, "grad against differences", x=facts.v)


def prox(subject):
    """The prox is the independent one, and so is the value there."""
    if not subject.function.has_prox:
        return
    case, layout = subject.case, subject.layout
    inputs = np.r_[subject.generic[:5], subject.kinks[:2], subject.kinks[5 : 5 + len(case.kinks)]]
    facts = subject.evaluate(np.resize(inputs, subject.generic.shape))
    for row in range(len(inputs)):
        v, step, x = facts.v[row], facts.step[row, 0], facts.prox[row]
        due, tolerance, least = references.prox(case, layout, v, step)
        shown = {"v": [v], "step": [step]}
        close(x[None], due[None], tolerance * (1 + size([v], [due])), "prox", **shown)
        if least is not None:
            ours = step * facts.value_at_prox[row, None] + dot(x - v, x - v) / 2
            tolerance = references.SOLVED_VALUE * (1 + abs(least))
            close(ours, np.array([least]), tolerance, "objective of the prox", **shown)


def _subgradients(facts, is_indicator, who):
    """u = (v - x) / step is a subgradient at x = prox(v), and the constants bound all pairs."""
    x, u = facts.prox, (facts.v - facts.prox) / facts.step
    shown = {"v": facts.v, "step": facts.step, "x": x}
    reach = 1 + size(facts.v, x).max()
    slack = EXACT * reach**2 / min(facts.step.min(), 1)
    dx, du = x[None] - x[:, None], u[None] - u[:, None]
    require(dot(dx, du) >= -slack, f"{who}: firmly nonexpansive", **shown)
    convexity, smoothness = facts.convexity[0], facts.smoothness[0]
    require(dot(dx, du) >= convexity * dot(dx, dx) - slack, f"{who}: strong convexity", **shown)
    if np.isfinite(smoothness):
        holds = dot(du, du) <= smoothness * dot(dx, du) + slack * (1 + smoothness)
        require(holds, f"{who}: smoothness", **shown)
    if hasattr(facts, "grad"):
        tolerance = 10 * EXACT * reach * (1 + 1 / facts.step[:, 0])
        close(facts.grad_at_prox, u, tolerance, f"{who}: grad at the prox", **shown)
    if hasattr(facts, "value"):
        values = facts.value_at_prox
        require(np.isfinite(values), f"{who}: finite at its own prox", **shown)
        above = values[None] - values[:, None] - dot(u[:, None], dx)
        require(above >= -slack - EXACT * np.abs(values).max(), f"{who}: subgradient", **shown)
        if is_indicator:
            require(values == 0, f"{who}: 0 at its own projection", **shown)
            outside = size(facts.v - x) > 1e-6 * reach
            require(~outside | (facts.value == np.inf), f"{who}: inf outside", **shown)


def _identities(subject, inputs):
    facts = subject.evaluate(inputs)
    shown = {"v": facts.v, "step": facts.step}
    if subject.function.is_smooth:
        dx, du = facts.v[None] - facts.v[:, None], facts.grad[None] - facts.grad[:, None]
        slack = EXACT * (1 + size(facts.v, facts.grad).max()) ** 2
        require(dot(dx, du) >= facts.convexity[0] * dot(dx, dx) - slack, "convexity", **shown)
        if np.isfinite(smoothness := facts.smoothness[0]):
            require(dot(du, du) <= smoothness * dot(dx, du) + slack, "smoothness", **shown)
    if not subject.function.has_prox:
        return
    _subgradients(facts, subject.function.is_indicator, "function")
    x, dual = facts.prox, subject.evaluate(subject.dual_inputs(inputs), dual=True)
    reach = 1 + size(facts.v, x, dual.v, dual.prox)
    close(dual.prox, (facts.v - x) / facts.step, 10 * EXACT * reach, "conjugate's prox", **shown)
    _subgradients(dual, subject.conjugate.is_indicator, "conjugate")
    if hasattr(dual, "value"):
        total = facts.value_at_prox + dual.value_at_prox
        close(total, dot(x, dual.prox), 10 * EXACT * reach**2, "Fenchel-Young equality", **shown)
        gaps = dual.value[:, None] + facts.value_at_prox - dual.v @ x.T
        require(gaps >= -EXACT * reach.max() ** 2, "Fenchel-Young inequality", **shown)


def identities(subject):
    """Firm nonexpansiveness, optimality, indicators, constants, Moreau and Fenchel-Young."""
    _identities(subject, subject.generic)
    _identities(subject, subject.kinks)
    entries = st.floats(-8, 8, width=32, allow_subnormal=False)

    @hypothesis.settings(max_examples=5, phases=[hypothesis.Phase.generate])
    @hypothesis.given(arrays(float, (3, subject.size), elements=entries), st.floats(0.05, 20))
    def holds(points, step):
        # Close neighbors test the constants where they are tight.
        points = subject.case.scale * points
        _identities(subject, subject.inputs(np.r_[points, points[0] + subject.points / 16], step))

    holds()


def structure(subject):
    """`is_separable`, steps per entry and per row, `rows` and `factorized` mean what they say."""
    function, layout, random = subject.function, subject.layout, subject.random("structure")
    if not function.has_prox:
        return
    facts = subject.evaluate(subject.generic)
    tolerance = 100 * EXACT * (1 + size(facts.v, facts.prox))

    def prox_at(points, steps):
        return subject.evaluate(subject.inputs(points, steps))

    def is_prox(x, steps, what):
        """x is the prox with these steps if (v - x) / steps is a subgradient there."""
        again = prox_at(x + (facts.v - x) / steps, 1.0)
        close(x, again.prox, tolerance, what, v=facts.v, steps=steps)
        return again.value_at_prox

    if function.is_separable:
        mask = layout.per_entry(lambda shape: random.random(shape) < 0.5)
        mixed = prox_at(np.where(mask, facts.v, facts.v[::-1]), subject.steps).prox
        due = np.where(mask, facts.prox, prox_at(facts.v[::-1], subject.steps).prox)
        close(mixed, due, tolerance, "is_separable", v=facts.v)

    def draw(shape):
        return np.exp(random.uniform(-2, 2, shape))

    steps = np.array([layout.per_entry(draw) for _ in range(BATCH)])
    count = layout.shapes[0][0] if subject.splits else 1
    # Each term comes first in turn, so that their values can be added up.
    orders = np.array([np.roll(np.arange(count, dtype=np.int32), -row) for row in range(BATCH)])
    got = subject.structured(subject.generic, steps, orders)
    if "factorized" in got:
        close(got["factorized"], facts.prox, tolerance, "factorized", v=facts.v)
    if "weighted" in got:
        is_prox(got["weighted"], steps, "weighted prox")
    if "rows" in got:

        def per_row(leaf):
            first = leaf.real.reshape(count, -1)[:, 0].reshape(count, *[1] * (leaf.ndim - 1))
            return np.broadcast_to(first * (1 + 1j * subject.case.complex), leaf.shape)

        def by_rows(flat):
            spread = jax.tree.map(per_row, layout.unflatten(flat))
            return layout.flatten(spread if subject.case.complex else jax.tree.map(np.real, spread))

        total = is_prox(got["rows"], np.array([by_rows(s) for s in steps]), "prox of rows")[:1]
        assert count <= BATCH, f"a case that splits has at most {BATCH} rows"
        same = (np.repeat(x[:1], BATCH, 0) for x in (subject.generic, steps))
        terms = subject.structured(*same, orders)["first_row_value"][:count]
        close(terms.sum()[None], total, 1e-7 * (1 + np.abs(terms).sum()), "sum of the rows")


def _agrees_in_single(subject, inputs, floor):
    """The error is that of rounding the answer, the input and the parameters, times a constant."""
    name = "prox" if subject.function.has_prox else "grad"
    low, high = subject.evaluate(inputs, np.float32), subject.evaluate(inputs)
    shown, tolerance = {"v": high.v, "step": high.step}, None
    if hasattr(high, name):
        due, random = getattr(high, name), subject.random("rounding")
        nudged = (inputs * (1 + SINGLE * random.uniform(-1, 1, inputs.shape)) for _ in range(4))
        moved = size(*(getattr(subject.evaluate(other), name) - due for other in nudged))
        tolerance = moved + SINGLE * (size(due) + floor) + 1e-36
        in_range = size(due) < 1e36
        got = np.where(in_range[:, None], getattr(low, name), due)
        close(got, due, tolerance, f"{name} in float32", **shown)
    if subject.function.has_prox and subject.function.is_indicator:
        require(low.value_at_prox == 0, "0 at its own projection in float32", x=low.prox, **shown)
    return low, high, tolerance


def _ordinary(subject):
    """Inputs of ordinary size, each with the size below which an error does not count."""
    return [(x, 1 + size(x[:, : subject.size])) for x in (subject.kinks, subject.generic)]


def _extreme(subject):
    for magnitude in MAGNITUDES:
        points = single(magnitude * subject.points)
        yield subject.inputs(points, subject.steps), (1 + size(points)) * bool(subject.case.cancels)


def _require_dtype(facts, dtype):
    for name in ("value", "prox", "grad"):
        assert not hasattr(facts, name) or getattr(facts, name).dtype == dtype, f"dtype of {name}"


def float32(subject):
    """float32 stays float32, and is as accurate as it can be."""
    for inputs, floor in _ordinary(subject):
        low, high, _ = _agrees_in_single(subject, inputs, floor)
    _require_dtype(low, np.float32)
    _require_dtype(high, np.float64)
    tolerance = 10 * SINGLE * (1 + np.abs(high.value) + size(high.v))
    close(low.value, high.value, tolerance, "value in float32", x=high.v)
    if subject.function.has_prox:
        require(np.isfinite(low.value_at_prox), "finite at its own prox in float32", v=high.v)


def extremes(subject):
    """Huge and tiny input in float32 gives the answer of float64."""
    if subject.function.has_prox:
        for inputs, floor in _extreme(subject):
            _agrees_in_single(subject, inputs, floor)


def conjugate_in_float32(subject):
    """So does the conjugate, to within the rounding of its input."""
    if not subject.function.has_prox:
        return
    for inputs, floor in (*_ordinary(subject), *_extreme(subject)):
        _, primal, tolerance = _agrees_in_single(subject, inputs, floor)
        low, high = (
            subject.evaluate(subject.dual_inputs(inputs), dtype, dual=True)
            for dtype in (np.float32, np.float64)
        )
        _require_dtype(low, np.float32)
        tolerance = (tolerance + SINGLE * size(primal.v)) / primal.step[:, 0]
        shown = {"v": high.v, "step": high.step}
        close(low.prox, high.prox, tolerance, "conjugate's prox in float32", **shown)
        if subject.conjugate.is_indicator and hasattr(low, "value"):
            require(low.value_at_prox == 0, "conjugate: 0 at its own projection", **shown)


def _directions(subject, purpose, separate):
    """Random directions; with `separate`, rows take turns to move point, step and parameters."""
    directions = subject.random(purpose).normal(size=subject.generic.shape)
    parameters = np.where(np.isfinite(subject.parameters), subject.parameters, 0)
    directions[:, subject.size + 1 :] *= parameters
    if separate:
        part = np.sign(np.arange(directions.shape[1]) - subject.size) + 1
        turn = np.arange(BATCH)[:, None] % 4
        directions *= (turn == part) | (turn == 3)
    return directions


def _is_differentiable(subject):
    return subject.function.has_prox or subject.function.is_smooth


def _differences(subject, inputs, direction):
    """The answer, its slope by central differences, the tolerance of that, and where it holds."""
    name, h = "prox" if subject.function.has_prox else "grad", 1e-6

    def at(shift):
        return getattr(subject.evaluate(inputs + h * shift), name)

    behind, here, ahead = at(-direction), at(0), at(direction)
    slope = (ahead - behind) / (2 * h)
    reach = 1 + size(slope, here)
    if inputs is subject.generic:
        return here, slope, 1e-6 * reach, np.ones(BATCH, bool)
    # Where a derivative exists, one-sided differences are odd and additive in the direction.
    other = _directions(subject, "other", separate=False)
    defects = ahead + behind - 2 * here, ahead + at(other) - at(direction + other) - here
    return here, slope, 1e-4 * reach, size(*defects) < 1e-5 * h * reach


def derivatives(subject):
    """Reverse mode under `vmap` matches differences where a derivative exists, else is finite."""
    if not _is_differentiable(subject):
        return
    cotangent = subject.random("cotangent").normal(size=subject.points.shape)
    for inputs in (subject.generic, subject.kinks):
        direction = _directions(subject, "direction", separate=inputs is subject.generic)
        shown = {"inputs": inputs, "direction": direction}
        answer, gradient = subject.reverse(inputs, cotangent)
        require(np.isfinite(gradient), "finite in reverse mode", got=gradient, **shown)
        here, slope, tolerance, exists = _differences(subject, inputs, direction)
        close(answer, here, EXACT * (1 + size(here)), "answer under differentiation", **shown)
        got = dot(gradient, direction)
        due = np.where(exists, dot(cotangent, slope), got)
        close(got, due, tolerance * size(cotangent), "reverse mode", **shown)


def second_derivatives(subject):
    """So does forward mode, and forward and reverse mode over it."""
    if not _is_differentiable(subject):
        return
    first, second = (
        _directions(subject, purpose, separate=False) for purpose in ("direction", "b")
    )
    cotangent, h = subject.random("cotangent").normal(size=subject.points.shape), 1e-6
    for inputs in (subject.kinks, subject.generic):
        got, forward, reverse = subject.second_order(inputs, first, second, cotangent)
        require(np.isfinite(np.c_[got, forward, reverse]), "finite to second order", inputs=inputs)
        _, slope, tolerance, exists = _differences(subject, inputs, first)
        close(got, np.where(exists[:, None], slope, got), tolerance, "forward mode", inputs=inputs)
    behind, ahead = (
        subject.second_order(inputs + t * second, first, second, cotangent)[0] for t in (-h, h)
    )
    due = (ahead - behind) / (2 * h)
    reach = 1 + size(due, ahead)
    close(forward, due, 1e-5 * reach, "forward over forward", inputs=inputs)
    close(dot(reverse, second), dot(cotangent, forward), 1e-7 * reach, "reverse over forward")


def concrete(subject):
    """Built from float64 numbers and passed to `jit`, it maps a float32 batch to the same."""
    if not subject.function.has_prox:
        return
    facts = subject.evaluate(subject.generic)

    def one(function, flat, step):
        x = function.prox(subject.layout.unflatten(flat, jax.lax.complex), step)
        return subject.layout.flatten(x, jnp)

    program = quick_jit(jax.vmap(one, (None, 0, 0)))
    got = np.asarray(program(subject.function, subject.points.astype(np.float32), subject.steps))
    assert got.dtype == np.float32, "dtype of prox"
    tolerance = _agrees_in_single(subject, *_ordinary(subject)[1])[2]
    close(got, facts.prox, tolerance, "prox of the concrete function", v=facts.v)


CLAUSES = (value, prox, identities, structure, float32, extremes, derivatives)
SLOW_CLAUSES = (conjugate_in_float32, second_derivatives, concrete)
