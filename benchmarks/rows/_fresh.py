"""Timing the first call of a fresh process, without the imports or a cache of programs.

A task is a function `prepare(tiny)` of a row, like a contender. It can also run on the first
release: the checkout that RANDPROX_RELEASE names, or else one that is exported from git.
"""

import compileall
import contextlib
import gc
import importlib
import importlib.util
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ..harness import MissingDataError

RELEASE = "50ee18f"


def fresh(task, on_release=False):
    """A contender that answers with the task's last answer, and the seconds of every process."""

    def prepare(tiny):
        times = []

        def run():
            # A tiny run only checks this version's answers.
            with _release() if on_release and not tiny else contextlib.nullcontext("") as folder:
                command = [sys.executable, "-m", __name__, folder]
                sent = pickle.dumps((task, tiny))
                answer, seconds = pickle.loads(subprocess.check_output(command, input=sent))
            times.append(seconds)
            return answer, times

        return (lambda: (None, [1.0])) if on_release and tiny else run

    return prepare


def medians(answers):
    """The median seconds of each contender."""
    return {name: statistics.median(times) for name, (_, times) in answers.items()}


@contextlib.contextmanager
def _release():
    if folder := os.environ.get("RANDPROX_RELEASE"):
        yield folder
        return
    export = ["git", "-C", Path(__file__).parents[2], "archive", RELEASE, "randprox_jax"]
    try:
        archive = subprocess.check_output(export)
    except (OSError, subprocess.CalledProcessError) as error:
        raise MissingDataError("RANDPROX_RELEASE is not set, and git lacks the release") from error
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def _first_call(task, tiny):
    import jax

    jax.config.update("jax_enable_compilation_cache", False)
    call = task(tiny)
    jax.devices()
    # The imports leave a full collection due, which would fall on one side by chance.
    gc.collect()
    start = time.perf_counter()
    return jax.device_get(call()), time.perf_counter() - start


if __name__ == "__main__":
    task, tiny = pickle.load(sys.stdin.buffer)
    sys.path[:0] = filter(None, sys.argv[1:])
    package = Path(importlib.util.find_spec("randprox_jax").origin).parent
    assert not sys.argv[1] or package.parent.samefile(sys.argv[1]), package
    # An installed package comes with its bytecode.
    compileall.compile_dir(package, quiet=2)
    pickle.dump(_first_call(task, tiny), sys.stdout.buffer)
