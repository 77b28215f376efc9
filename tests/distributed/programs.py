"""Reading the collectives of a compiled solve."""

import math
import re
from typing import NamedTuple

import jax

import randprox_jax as rp

_COMPUTATION = re.compile(r"^(ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_CALLED = re.compile(r"(?:body|condition|calls|to_apply|\w+_computations?)=(%[\w.-]+|\{[^}]*\})")
_COLLECTIVE = re.compile(r"= (.*?) (all-\w+|all-to-all|reduce-scatter|collective-\w+)(?:-start)?\(")
_OF_A_CHECK = "of_a_check"


class Collective(NamedTuple):
    """A collective's name, and the numbers that it leaves on one device."""

    kind: str
    numbers: int


class CompiledSolve:
    """A solve with its set-up: the solution, and the program that each device ran."""

    def __init__(self, problem, solver=None, **options):
        def solve(problem, key):
            return rp.solve(problem, solver, key=key, throw=False, **options)

        arguments = problem, jax.random.key(0)
        compiled = jax.jit(solve).lower(*arguments).compile()
        self.solution = compiled(*arguments)
        text = re.sub(
            r"metadata=\{[^}]*(error_estimate|certificates)[^}]*\}", _OF_A_CHECK, compiled.as_text()
        )
        parts = _COMPUTATION.findall(re.sub(r"metadata=\{.*?\}", "", text))
        self._bodies = {name: body for _, name, body in parts}
        self._lines = list(self._walk(next(name for is_entry, name, _ in parts if is_entry), ()))

    def _walk(self, name, loops):
        """Each line that runs, with the loops of steps around it. A check has loops too."""
        for line in self._bodies[name].splitlines():
            yield line, loops
            for inner in re.findall(r"%[\w.-]+", " ".join(_CALLED.findall(line))):
                body = [] if _OF_A_CHECK in line else re.findall(r"body=(%[\w.-]+)", line)
                yield from self._walk(inner, (*loops, *body))

    def _collectives(self, is_wanted):
        found = (_COLLECTIVE.search(line) for line, loops in self._lines if is_wanted(loops))
        return [Collective(match[2], sum(_sizes(match[1]))) for match in found if match]

    @property
    def between_checks(self):
        """The collectives of all loops inside the one that checks."""
        return self._collectives(lambda loops: len(loops) > 1)

    def in_loops_that(self, operation):
        """For each loop of steps that holds this operation, its collectives."""
        holders = {loops for line, loops in self._lines if f" {operation}(" in line}
        return sorted(
            self._collectives(lambda loops, own=own: loops[: len(own)] == own)
            for own in holders
            if len(own) > 1
        )

    @property
    def largest_array(self):
        """The most entries that any array has on one device."""
        return max(size for line, _ in self._lines for size in _sizes(line))


def _sizes(text):
    shapes = re.findall(r"\b(?:pred|[a-z]+\d+)\[([\d,]*)\]", text)
    return [math.prod(int(n) for n in shape.split(",") if n) for shape in shapes]
