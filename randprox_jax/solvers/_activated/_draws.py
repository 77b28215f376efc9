"""Which blocks are active in a step, sorted by the variable that they belong to."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.draws import Coin
from ..._core.types import Flag, Indices


class Choice(NamedTuple):
    """Whether a variable is active; or some distinct rows of it, and which of those are."""

    active: Bool[Array, "*rows"] | bool
    rows: Indices | None = None


class Activation(NamedTuple):
    """The draw of one step.

    Attributes:
        solve: whether the last block of Framework 1 is active; None in the other frameworks.
        whole: whether a term of all of x is active, beside blocks that are rows; otherwise None.
        choices: one for each variable.
    """

    solve: Coin | None
    whole: Coin | None
    choices: tuple[Choice, ...]


class Layout(eqx.Module):
    """The blocks in order: those of each variable, and last the solve of Framework 1.

    Attributes:
        rows: for each variable its number of rows, or None if it is a single block.
        size: the number of blocks that are active in a step.
    """

    rows: tuple[int | None, ...] = eqx.field(static=True)
    has_solve: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        """The number of blocks."""
        return sum(rows or 1 for rows in self.rows) + self.has_solve

    @property
    def takes_all(self) -> bool:
        """Whether every block is active in every step."""
        return self.size == self.count

    def width(self, rows: int | None) -> int | None:
        """How many rows of a variable a step reads; None if it reads all."""
        return self.size if rows is not None and self.size < rows else None

    def activation(self, blocks: Indices) -> Activation:
        """The draw in which these distinct blocks are active."""
        choices, singles, first = [], [], 0
        for rows in self.rows:
            choices.append(self._choice(blocks - first, rows))
            singles += [choices[-1].active] if rows is None else []
            first += rows or 1
        solve = Coin(jnp.any(blocks == first)) if self.has_solve else None
        is_sampled = any(map(self.width, self.rows))
        whole = Coin(jnp.any(jnp.stack(singles))) if is_sampled else None
        return Activation(solve, whole, tuple(choices))

    def _choice(self, own: Indices, rows: int | None) -> Choice:
        if rows is None:
            return Choice(jnp.any(own == 0))
        active = (own >= 0) & (own < rows)
        if self.size == 1 < rows:
            return Choice(active, jnp.where(active, own, 0))
        length = min(self.size, rows)
        is_taken = jnp.zeros(length, bool).at[jnp.where(active, own, length)].set(True, mode="drop")
        if self.width(rows) is None:
            return Choice(is_taken)
        # Blocks of other variables leave gaps. Idle rows fill them, so that no row comes twice.
        idle = jnp.nonzero(~is_taken, size=length)[0].astype(own.dtype)
        return Choice(active, jnp.where(active, own, idle[jnp.cumsum(~active) - 1]))

    def known(self, draw: Activation | tuple[()]) -> tuple[Flag | bool, tuple[Choice, ...]]:
        """Whether to solve, and the choices, with Python bools wherever the coins settle them."""
        if not isinstance(draw, Activation):
            return self.has_solve, (Choice(True),) * len(self.rows)
        solves = False if draw.solve is None else draw.solve.heads
        only_solves = solves is True and self.size == 1
        no_singles = only_solves or (draw.whole is not None and draw.whole.heads is False)
        only_rows = no_singles and solves is False and sum(map(bool, self.rows)) == 1

        def settled(choice: Choice, rows: int | None) -> Choice:
            if rows is None:
                return Choice(False) if no_singles else choice
            return choice._replace(active=True) if only_rows else choice

        return solves, tuple(map(settled, draw.choices, self.rows))
