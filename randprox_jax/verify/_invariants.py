"""Whether the search of a user's own method covered its states, and kept to them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._core.draws import Draw, Outcomes
from ..solvers import State, Stepper
from ._chart import Chart, Offset
from ._claim import Claim
from ._compile import unoptimized
from ._one_step import sampled

UNREACHED = (
    "The claim fails only at states that no run from this start was seen to reach, so the search "
    "may have left the method's invariants. If it has some, declare them in `resume`. If it has "
    "none, say so with a `resume` that returns the state as it is."
)

_DRAWS, _STATES = 32, 64
# Beyond this many coordinates, the states that runs can reach are not worked out.
_MOST_COORDINATES = 1024

_sampled = unoptimized(sampled)


def some_draws(
    stepper: Stepper, outcomes: Outcomes | None, generator: np.random.Generator, key: PRNGKeyArray
) -> Draw:
    """A few draws. Where they are listed, rare ones count as much as the others."""
    if outcomes is None:
        return _sampled(stepper, key, _DRAWS).draws
    possible = generator.permutation(np.flatnonzero(np.asarray(outcomes.probabilities) > 0))
    return jax.tree.map(lambda leaf: leaf[np.resize(possible, _DRAWS)], outcomes.draws)


def unsearched_parts(claim: Claim, states: State, draws: Draw) -> list[str]:
    """A note if steps lead to states that the free coordinates cannot express."""
    gaps, sizes = jax.device_get(_gaps(claim, states, draws))
    rtol = np.finfo(claim.stepper.problem.dtype).eps ** 0.5
    pairs = zip(jax.tree.leaves_with_path(gaps), jax.tree.leaves(sizes), strict=True)
    names = [jax.tree_util.keystr(at) for (at, gap), size in pairs if gap > rtol * size]
    if not names:
        return []
    remedy = "Give the stepper a `resume` that restores its invariants, and all of it is searched."
    if claim.guarantee is not None or claim.declares_invariants:
        remedy = (
            "`resume` must leave the states of a run as they are, and a `Guarantee` must rebuild "
            "them from its `coordinates`. Only that can vary an integer."
        )
    return [f"The search could not vary state{', state'.join(names)} as steps do. {remedy}"]


@unoptimized
def _gaps(claim: Claim, states: State, draws: Draw) -> tuple[State, State]:
    """For each leaf, how far its rebuilt value is from the one after a step, and how large."""

    def compare(state: State, draw: Draw) -> tuple[State, State]:
        following = claim.stepper.apply(state, draw)
        rebuilt = claim.state(claim.coordinates(following))
        gap = jax.tree.map(lambda a, b: jnp.abs(1.0 * a - 1.0 * b), following, rebuilt)
        # An integer that differs at all was not searched.
        return gap, jax.tree.map(lambda a: jnp.abs(1.0 * a) * _is_inexact(a), following)

    def at(state: State) -> tuple[State, State]:
        both = jax.vmap(compare, (None, 0), axis_size=_DRAWS)(state, draws)
        return jax.tree.map(_largest, both)

    return jax.tree.map(_largest, lax.map(at, states))


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _largest(sizes: Array) -> Array:
    return jnp.max(sizes, where=jnp.isfinite(sizes), initial=0)


def to_reachable(
    claim: Claim, chart: Chart, start: State, draws: Draw, generator: np.random.Generator
) -> Chart | None:
    """The chart, confined to the affine hull of all runs from the start; None if that is all.

    The hull is grown by the moves of steps from states inside it, so it keeps every linear
    invariant, such as multipliers that sum to 0 or a cache of K'u.
    """
    point = np.asarray(chart.offset(claim.coordinates(start)))
    size, epsilon, radius = len(point), np.finfo(point.dtype).eps, float(chart.radius)
    basis, moves = np.zeros((size, 0)), np.zeros((0, size))
    while size <= _MOST_COORDINATES:
        directions = generator.normal(size=(_STATES, basis.shape[1])) @ basis.T
        distances = radius * np.geomspace(0.01, 10, _STATES)[:, None]
        offsets = point + distances * directions / max(basis.shape[1], 1) ** 0.5
        new = np.asarray(_moves(claim, chart, offsets.astype(point.dtype), draws), float)
        new = np.nan_to_num(new / (radius + distances[..., None]), posinf=0, neginf=0)
        _, values, vectors = np.linalg.svd(np.vstack([moves, *new]), full_matrices=False)
        moves, known = values[:, None] * vectors, basis.shape[1]
        basis = vectors[values > epsilon**0.4 * values[0]].T
        if basis.shape[1] <= known:
            break
    if basis.shape[1] == size:
        return None
    # The basis is itself rounded, so the states keep the invariants a little less exactly.
    allowance = chart.allowance._replace(relative=chart.allowance.relative + epsilon**0.5)
    return dataclasses.replace(chart, allowance=allowance, hull=(point, basis.astype(point.dtype)))


@unoptimized
def _moves(claim: Claim, chart: Chart, offsets: Array, draws: Draw) -> Array:
    def move(offset: Offset, draw: Draw) -> Offset:
        state = claim.state(chart.coordinates(offset))
        after = chart.offset(claim.coordinates(claim.stepper.apply(state, draw)))
        return after - chart.offset(claim.coordinates(state))

    return jax.vmap(jax.vmap(move, (None, 0), axis_size=_DRAWS), (0, None))(offsets, draws)
