"""Signals and deaths, in one process and in two."""

import contextlib
import faulthandler
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax.checkpoint import HeldSignals
from randprox_jax.driver._progress import Display
from tests.checkpoint.cases import assert_same_bits, federated, notes, saves, solve

ROOT, SCRIPT = Path(__file__).parents[2], Path(__file__).with_name("scripts.py")
LAUNCHER = ("-m", "randprox_jax.distributed", "-n", "2", "-d", "1")
PATIENCE = 600


def signal_after(steps, number, monkeypatch):
    """Send this process one signal, at the first check that is so far on."""
    pending = [number]

    def show(self, check, done, excess):
        if done >= steps and pending:
            signal.raise_signal(pending.pop())

    monkeypatch.setattr(Display, "show", show)


@pytest.mark.slow
def test_ctrl_c_saves_and_stops(tmp_path, monkeypatch):
    signal_after(1000, signal.SIGINT, monkeypatch)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solve(rp.Checkpoint(tmp_path, every=math.inf), rtol=0.0, max_steps=10**9)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert len(saves(tmp_path)) == 1
    assert notes(tmp_path)["steps"] >= 1000
    rest = {"rtol": 0.0, "max_steps": notes(tmp_path)["steps"] + 100}
    assert_same_bits(solve(tmp_path, **rest), solve(**rest))


def test_a_handler_of_the_user_runs_after_the_save_and_the_solve_goes_on(tmp_path, monkeypatch):
    signal_after(1, signal.SIGTERM, monkeypatch)
    seen = []
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(notes(tmp_path)["steps"]))
    try:
        solution = solve(tmp_path, rtol=0.0, max_steps=5000)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(seen) == 1
    assert 0 < seen[0] < solution.stats.steps == 5000


def test_a_handler_that_compiled_code_set_is_called_and_kept(tmp_path):
    """`faulthandler` sets one behind Python's back, as JAX does to hear of a preemption."""
    log = tmp_path / "log"
    before = signal.signal(signal.SIGTERM, lambda *_: None)
    with log.open("w") as file:
        faulthandler.register(signal.SIGTERM, file, all_threads=False)
        try:
            with HeldSignals():
                signal.raise_signal(signal.SIGTERM)
                assert log.read_text() == ""
            assert log.read_text().count("most recent call first") == 1
            signal.raise_signal(signal.SIGTERM)
            assert log.read_text().count("most recent call first") == 2
        finally:
            faulthandler.unregister(signal.SIGTERM)
            signal.signal(signal.SIGTERM, before)


def test_a_thread_can_use_a_checkpoint(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        assert_same_bits(pool.submit(solve, tmp_path).result(), solve())


@contextlib.contextmanager
def running(*arguments):
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, **pipes
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def wait_for(condition, child):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert child.poll() is None, child.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_sigterm_does_not_wait_for_a_check_that_is_hours_away(tmp_path):
    with running(SCRIPT, "terminated_between_checks", tmp_path) as child:
        output = child.communicate(timeout=PATIENCE)[0]
    assert child.returncode == -signal.SIGTERM, output
    assert len(saves(tmp_path)) == 1


@pytest.mark.exhaustive
def test_one_of_two_processes_dies_and_a_restart_gives_the_same_answer(tmp_path):
    run = tmp_path / "run"
    with running(*LAUNCHER, SCRIPT, "endless", tmp_path) as launcher:
        wait_for(lambda: any(save.name >= "save-000004" for save in saves(run)), launcher)
        os.kill(int((tmp_path / "pid-1").read_text()), signal.SIGKILL)
        output = launcher.communicate(timeout=PATIENCE)[0]
    assert launcher.returncode != 0
    assert "Process 0 got an error" in output, output
    shutil.copytree(run, tmp_path / "copy")

    with running(*LAUNCHER, SCRIPT, "restarted", tmp_path) as launcher:
        output = launcher.communicate(timeout=PATIENCE)[0]
    assert launcher.returncode == 0, output

    # What two processes saved goes on here, on one device.
    theirs = np.load(tmp_path / "answer.npz")
    options = {"rtol": 0.0, "max_steps": int(theirs["steps"]), "x0": np.full((4, 4), 1e3)}
    ours = solve(tmp_path / "copy", federated(), rp.Scaffnew(0.3, gamma=1e-5), **options)
    assert ours.stats.prox_evaluations == theirs["proxes"]
    np.testing.assert_allclose(ours.x, theirs["x"], rtol=1e-9)
