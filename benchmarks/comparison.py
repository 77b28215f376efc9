"""Our time over that of the fastest peer.

A contender is ours if its name starts with "randprox-jax" or "ours". What follows a comma in a
name is a case: "ours, a9a" meets "liblinear, a9a", and every peer that names no case. Contenders
that answer with `timed_one_by_one` are compared problem by problem.

A row that does not fit says so, by one of

    PEERS: our contender -> the contenders that do the same work.
    comparisons(answers): its `Comparison`s, from times that it has taken itself.
"""

import dataclasses
import statistics
from collections.abc import Iterable
from typing import Any

OURS = ("randprox-jax", "ours")


class Calls(list):
    """The seconds of each call of one problem, from the first on."""


@dataclasses.dataclass(frozen=True)
class Comparison:
    """`warm` and `first` are our time over the peer's. What was not measured is None."""

    case: str
    ours: str
    peer: str
    warm: float | None = None
    # Our fastest repeat over the peer's slowest, and the reverse.
    spread: tuple[float, float] | None = None
    first: float | None = None
    # The warm medians: ours, then the peer's.
    seconds: tuple[float, float] | None = None

    @property
    def library(self) -> str:
        """The peer's name, without the case that it shares with ours."""
        return self.peer.removesuffix(", " + self.ours.partition(", ")[2])


def compare(case: str, ours: str, own: list[float], peers: dict[str, list[float]]) -> Comparison:
    """From the seconds of every call. The peer is the one that is fastest when warm."""
    warm = {name: calls[1:] or calls for name, calls in peers.items()}
    peer = min(warm, key=lambda name: statistics.median(warm[name]))
    first = own[0] / peers[peer][0]
    if len(own) == 1:
        return Comparison(case, ours, peer, first=first)
    seconds = statistics.median(own[1:]), statistics.median(warm[peer])
    spread = min(own[1:]) / max(warm[peer]), max(own[1:]) / min(warm[peer])
    spread = spread if len(own) > 2 or len(warm[peer]) > 1 else None
    return Comparison(case, ours, peer, seconds[0] / seconds[1], spread, first, seconds)


def compare_first_calls(
    case: str, ours: str, own: list[float], peers: dict[str, list[float]]
) -> Comparison:
    """The same where every call is the first of a fresh process."""
    medians = {name: [statistics.median(calls)] for name, calls in peers.items()}
    return compare(case, ours, [statistics.median(own)], medians)


def geometric_means(answer: dict[Any, tuple], problems: Iterable) -> list[float]:
    """For each call, the mean of the seconds of some problems of `timed_one_by_one`."""
    calls = zip(*(answer[name][1] for name in problems), strict=True)
    return [statistics.geometric_mean(seconds) for seconds in calls]


def comparisons_of(row: Any, calls: dict[str, list[float]], answers: dict) -> list[Comparison]:
    """The comparisons of a row whose answers have been judged right."""
    if hasattr(row, "comparisons"):
        return row.comparisons(answers)
    found = []
    for ours, peers in getattr(row, "PEERS", _peers_by_name(calls)).items():
        if problems := _problems(answers[ours]):
            for case, own in problems.items():
                theirs = {peer: _problems(answers[peer])[case] for peer in peers}
                name = f"n = {case:,}" if isinstance(case, int) else str(case)
                found.append(compare(name, ours, own, theirs))
        else:
            found.append(compare("", ours, calls[ours], {peer: calls[peer] for peer in peers}))
    return found


def _peers_by_name(names: Iterable[str]) -> dict[str, list[str]]:
    cases = {name: name.partition(", ")[2] for name in names}
    others = [name for name in cases if not name.startswith(OURS)]
    peers = {
        name: [peer for peer in others if cases[peer] in (case, "")]
        for name, case in cases.items()
        if name.startswith(OURS)
    }
    return {name: own for name, own in peers.items() if own}


def _problems(answer: Any) -> dict[Any, Calls]:
    items = answer.items() if isinstance(answer, dict) else ()
    tuples = {name: own for name, own in items if isinstance(own, tuple) and len(own) > 1}
    return {name: own[1] for name, own in tuples.items() if isinstance(own[1], Calls)}
