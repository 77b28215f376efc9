"""The documented command, as a test starts it."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


@contextlib.contextmanager
def launch(*arguments):
    """The running command. Its processes end with it."""
    command = [sys.executable, "-m", "randprox_jax.distributed", *map(str, arguments)]
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env={**os.environ, "PYTHONPATH": path}, **pipes) as job:
        try:
            yield job
        finally:
            job.kill()
