"""Timing the contenders of a row against each other.

A row is a module of `benchmarks.rows` with

    TITLE: what is compared.
    CONTENDERS: name -> prepare(tiny). It makes the data and returns the call to time, which waits
        for its answer and returns it as plain NumPy data. `tiny` asks for a size that only shows
        the row to work.
    figures(seconds, answers): the row's `Figure`s, from each contender's median time and answer.
        It asserts that the answers are right.
    ONCE, optionally: the contenders that are too slow to repeat. Their one call is their time.
    PEERS or comparisons(answers), optionally: who is compared with whom. See `comparison`.

Each contender lives in a process of its own, in float64, and their repeats are interleaved.
A row with a wrong answer, a crash or a time-out yields that failure, and no figure.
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
import traceback
from pathlib import Path
from typing import Any

from .comparison import Comparison, comparisons_of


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


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a row measured, or else the `failure` for which none of it counts."""

    timings: dict[str, Timing] = dataclasses.field(default_factory=dict)
    figures: list[Figure] = dataclasses.field(default_factory=list)
    comparisons: list[Comparison] = dataclasses.field(default_factory=list)
    failure: str | None = None


class _ContenderError(Exception):
    """A contender gave no answer."""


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


def measure(
    row: str, repeats: int, tiny: bool, budget: float = float("inf"), timeout: float = 900.0
) -> Outcome:
    """Run the row whose module has the full name `row`.

    A contender is repeated no further once its warm calls have taken `budget` seconds. It is
    stopped if one call, with its preparation, takes `timeout` seconds.
    """
    module = importlib.import_module(row)
    try:
        with contextlib.ExitStack() as stack:
            workers = {
                name: stack.enter_context(_worker(row, name, tiny, timeout))
                for name in module.CONTENDERS
            }
            turns = {name: [call()] for name, call in workers.items()}
            repeated = [name for name in workers if name not in getattr(module, "ONCE", ())]
            for name in repeats * repeated:
                if sum(turn.seconds for turn in turns[name][1:]) <= budget:
                    turns[name].append(workers[name]())
    except _ContenderError as error:
        return Outcome(failure=str(error))
    return _judge(module, turns)


def _judge(module: Any, turns: dict[str, list["_Turn"]]) -> Outcome:
    timings = {name: _timing(own) for name, own in turns.items()}
    seconds = {name: timing.median for name, timing in timings.items()}
    answers = {name: own[-1].answer for name, own in turns.items()}
    calls = {name: [turn.seconds for turn in own] for name, own in turns.items()}
    try:
        figures = module.figures(seconds, dict(answers))
        return Outcome(timings, figures, comparisons_of(module, calls, answers))
    except Exception as error:
        traceback.print_exc()
        kind = "wrong answer" if isinstance(error, AssertionError) else "the check crashed"
        return Outcome(failure=f"{kind}: {_in_a_line(error)}")


def _in_a_line(error: Exception) -> str:
    words = str(error) or traceback.extract_tb(error.__traceback__)[-1].line or ""
    kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
    return kind + " ".join(words.split())[:200]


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
def _worker(row: str, name: str, tiny: bool, timeout: float) -> Any:
    import psutil

    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    process = context.Process(target=_serve, args=(there, row, name, tiny), daemon=True)
    process.start()
    there.close()

    def call() -> _Turn:
        try:
            here.send("go")
            here.recv()  # The time limit leaves out the start of Python.
            if not here.poll(timeout):
                raise _ContenderError(f"{name} timed out after {timeout:g} s")
            reply = here.recv()
        except (EOFError, ConnectionError):
            process.join()
            raise _ContenderError(f"{name} crashed with exit code {process.exitcode}") from None
        if isinstance(reply, Exception):
            raise reply
        return reply

    try:
        yield call
    finally:
        if process.is_alive():
            # What a stopped contender has started would otherwise slow the next row.
            with contextlib.suppress(psutil.NoSuchProcess):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
        process.kill()
        process.join()


def _serve(connection: Any, row: str, name: str, tiny: bool) -> None:
    os.environ["JAX_ENABLE_X64"] = "1"
    # Contenders share the device, so none may claim most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    run = None
    while connection.recv():
        connection.send("started")
        try:
            run = run or importlib.import_module(row).CONTENDERS[name](tiny)
            start = time.perf_counter()
            answer = run()
            seconds = time.perf_counter() - start
            connection.send(_Turn(seconds, answer, peak_memory()))
        except MissingDataError as error:
            connection.send(error)
        except Exception as error:
            traceback.print_exc()
            connection.send(_ContenderError(f"{name} crashed: {_in_a_line(error)}"))
