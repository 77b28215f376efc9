"""Finding the runs of a 1-D total variation or isotonic regression by whole-array passes.

Both minimize |x - v|^2 / 2 plus a price for each rise and for each fall between neighbors. One
scan tells which entries of the answer lie above a given level (Hochbaum, 2001; Chambolle and
Darbon, 2009). Each pass parts every run at its own mean in this way, until none parts: about
log2(runs) passes of linear cost, each only 3 sqrt(n) turns long.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ._runs import Runs, forces, next_marked


def _clipped_sums(terms: Array, lower: Array, upper: Array) -> Array:
    """s[i - 1] + terms[i], where s[i] is that sum clipped to [lower[i], upper[i]] and s[-1] = 0.

    A chain of shifts and clips is one shift and clip, so sqrt(n) chunks advance side by side.
    """
    size, width = len(terms), math.isqrt(len(terms) - 1) + 1
    chunks = jnp.pad(jnp.stack([terms, lower, upper]), ((0, 0), (0, width * width - size)))
    chunks = chunks.reshape(3, width, width).transpose(2, 0, 1)

    def advance(total: Array, link: Array) -> tuple[Array, Array]:
        return jnp.clip(total + link[0], link[1], link[2]), total + link[0]

    extremes = jnp.broadcast_to(jnp.array([[-jnp.inf], [jnp.inf]], terms.dtype), (2, width))
    bounds, _ = lax.scan(lambda total, link: (advance(total, link)[0], None), extremes, chunks)
    links = jnp.stack([chunks[:, 0].sum(0), *bounds], 1)
    zero = jnp.zeros((), terms.dtype)
    _, entering = lax.scan(lambda total, link: (advance(total, link)[0], total), zero, links)
    return lax.scan(advance, entering, chunks)[1].T.reshape(-1)[:size]


def parted_jumps(v: Array, offset: Array, rise: Array, fall: Array) -> Int[Array, " n"]:
    """After each entry of the answer for v - offset: 1 at a rise, -1 at a fall, else 0.

    The prices have one entry for each of v, and the last is 0.
    """
    free = (rise == 0) & (fall == 0)

    def part(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps, _ = state
        ends = jumps != 0
        runs, force = Runs.ending_at(ends), forces(jumps, rise, fall)
        values = runs.relative(v) - runs.relative(offset)
        lower, upper = jnp.where(ends, force, -fall), jnp.where(ends, force, rise)
        slopes = _clipped_sums(runs.mean(values) - values + runs.push(force), lower, upper)
        # An entry whose slope is within the prices goes with its right neighbor.
        above = (slopes < lower)[next_marked(ends | (slopes < lower) | (slopes > upper))]
        found = jnp.where(ends, jumps, jnp.roll(above, -1).astype(jnp.int8) - above)
        return found, jnp.any(found != jumps)

    jumps = lax.while_loop(lambda state: state[1], part, (free.astype(jnp.int8), jnp.array(True)))[
        0
    ]
    runs = Runs.ending_at(jumps != 0)
    x = runs.mean(v - offset) + runs.push(forces(jumps, rise, fall))
    return jnp.where(free, jnp.sign(jnp.roll(x, -1) - x).astype(jnp.int8), jumps)
