"""The processes of `python -m randprox_jax.distributed` stand or fall together."""

import signal

import pytest

from tests.distributed.launching import launch

pytestmark = pytest.mark.slow

FAILING = """
import sys, time, jax
if jax.process_index() == 1:
    raise ValueError(f"{jax.device_count()} devices, {sys.argv[1:]}")
time.sleep(3600)
"""
WAITING = """
import os, signal, time
signal.signal(signal.SIGINT, lambda *_: os.write(1, b"interrupted\\n"))
os.write(1, b"ready\\n")
time.sleep(3600)
"""


@pytest.mark.exhaustive
def test_one_failure_ends_all(tmp_path):
    (script := tmp_path / "failing.py").write_text(FAILING)
    with launch("-n", 2, "-d", 3, script, "-n", "own") as job:
        _, errors = job.communicate(timeout=300)
    assert job.returncode == 1
    assert "ValueError: 6 devices, ['-n', 'own']" in errors
    assert "Process 1 failed with status 1" in errors


def test_each_hears_of_an_interrupt_and_none_outlives_the_launcher(tmp_path):
    (script := tmp_path / "waiting.py").write_text(WAITING)
    with launch(script) as job:
        assert [job.stdout.readline() for _ in range(2)] == 2 * ["ready\n"]
        job.send_signal(signal.SIGINT)
        assert [job.stdout.readline() for _ in range(2)] == 2 * ["interrupted\n"]
        job.kill()
        # The pipe closes only when every process that holds it has ended.
        assert job.communicate(timeout=60)[0] == ""
