"""Timing the contenders of a row against each other.

A row is a module of `benchmarks.rows` with

    TITLE: what is compared.
    CONTENDERS: name -> prepare(tiny). It makes the data and returns the call to time, which waits
        for its answer and returns it as plain NumPy data. `tiny` asks for a size that only shows
        the row to work.
    figures(seconds, answers): the row's `Figure`s, from each contender's median time and answer.
        It asserts that the answers are right.
    ONCE, optionally: the contenders that are too slow to repeat. Their one call is their time.

Each contender lives in a process of its own, in float64, and their repeats are interleaved.
"""

import contextlib
import dataclasses
import importlib
import lzma
import multiprocessing
import os
import re
import resource
import statistics
import time
from pathlib import Path
from typing import Any


@dataclasses.dataclass(frozen=True)
class Figure:
    """A measured number, with its target if it has one."""

    name: str
    value: float
    at_most: float | None = None
    at_least: float | None = None

    @property
    def target(self) -> str:
        limits = {"at most": self.at_most, "at least": self.at_least}
        return ", ".join(f"{word} {limit:.3g}" for word, limit in limits.items() if limit)

    @property
    def margin(self) -> float:
        """The factor by which the value is better than its target."""
        below = self.at_most / max(self.value, 1e-300) if self.at_most else float("inf")
        return min(below, self.value / self.at_least if self.at_least else float("inf"))

    @property
    def is_met(self) -> bool:
        return (self.at_least or -float("inf")) <= self.value <= (self.at_most or float("inf"))


@dataclasses.dataclass(frozen=True)
class Timing:
    """One contender's times in seconds, and its process's peak memory in megabytes."""

    first: float
    median: float
    fastest: float
    slowest: float
    peak_memory: float


class MissingDataError(Exception):
    """The row needs the public data sets."""


def data_path(relative: str) -> Path:
    """A file of the folder that RANDPROX_DATA names."""
    if not os.environ.get("RANDPROX_DATA"):
        raise MissingDataError("RANDPROX_DATA is not set")
    return Path(os.environ["RANDPROX_DATA"]) / relative


def libsvm(name: str) -> tuple[Any, Any]:
    """The CSR matrix and the labels of a LIBSVM data set."""
    from sklearn.datasets import load_svmlight_file

    path = data_path(f"libsvm/{name}")
    with path.open("rb") if path.exists() else lzma.open(path.with_suffix(".xz")) as file:
        return load_svmlight_file(file, zero_based=False)


def measure(row: str, repeats: int, tiny: bool) -> tuple[dict[str, Timing], list[Figure]]:
    """The timings and the figures of a row."""
    module = importlib.import_module(f"benchmarks.rows.{row}")
    with contextlib.ExitStack() as stack:
        workers = {
            name: stack.enter_context(_worker(row, name, tiny)) for name in module.CONTENDERS
        }
        turns = {name: [call()] for name, call in workers.items()}
        repeated = [name for name in workers if name not in getattr(module, "ONCE", ())]
        for name in repeats * repeated:
            turns[name].append(workers[name]())
    timings = {name: _timing(own) for name, own in turns.items()}
    seconds = {name: timing.median for name, timing in timings.items()}
    return timings, module.figures(seconds, {name: own[-1].answer for name, own in turns.items()})


def peak_memory() -> float:
    """The most memory that this process, or one that it started, has held, in megabytes."""
    import psutil

    ended = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    running = psutil.Process().children(recursive=True)
    if not psutil.LINUX:
        own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return max(ended, own, *(child.memory_info().rss for child in running)) / 2**20
    # On Linux, getrusage also counts what the parent held before it started this process.
    statuses = "".join(
        Path(f"/proc/{process.pid}/status").read_text() for process in (psutil.Process(), *running)
    )
    return max(ended, *map(int, re.findall(r"VmHWM:\s*(\d+)", statuses))) / 2**10


@dataclasses.dataclass(frozen=True)
class _Turn:
    seconds: float
    answer: Any
    peak_memory: float


def _timing(turns: list[_Turn]) -> Timing:
    warm = [turn.seconds for turn in turns[1:] or turns]
    spread = min(warm), max(warm)
    return Timing(turns[0].seconds, statistics.median(warm), *spread, turns[-1].peak_memory)


@contextlib.contextmanager
def _worker(row: str, name: str, tiny: bool) -> Any:
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    process = context.Process(target=_serve, args=(there, row, name, tiny), daemon=True)
    process.start()
    there.close()

    def call() -> _Turn:
        here.send("go")
        if isinstance(reply := here.recv(), MissingDataError):
            raise reply
        return reply

    try:
        yield call
    finally:
        process.terminate()
        process.join()


def _serve(connection: Any, row: str, name: str, tiny: bool) -> None:
    os.environ["JAX_ENABLE_X64"] = "1"
    # Contenders share the device, so none may claim most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    connection.recv()
    try:
        run = importlib.import_module(f"benchmarks.rows.{row}").CONTENDERS[name](tiny)
    except MissingDataError as error:
        connection.send(error)
        return
    while True:
        start = time.perf_counter()
        answer = run()
        seconds = time.perf_counter() - start
        connection.send(_Turn(seconds, answer, peak_memory()))
        connection.recv()
