"""Running small programs side by side, since on a CPU each of them keeps only one core busy."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Each thread holds one answer, and all share one interpreter.
_MOST_THREADS = 8


def map_on_cores(function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
    """`map`, with the next few answers worked out on other threads."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        # A setting made by a `with` block, such as `jax.enable_x64`, does not reach other threads.
        if pool.submit(lambda: jax.config.values).result() != jax.config.values:
            yield from map(function, items)
            return
        pending: collections.deque[Future[Answer]] = collections.deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
