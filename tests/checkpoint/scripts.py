"""What the processes of test_interrupting.py run: `scripts.py FUNCTION FOLDER`."""

import math
import os
import signal
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import distributed
from randprox_jax.checkpoint._folder import Folder
from randprox_jax.checkpoint._team import Team
from randprox_jax.driver._progress import Display
from tests.checkpoint.cases import assert_same_bits, federated, notes, solve

# Its steps are so short that it is still far from the solution whenever it is stopped.
SLOW = rp.Scaffnew(0.3, gamma=1e-5)
ENDLESS = {"rtol": 0.0, "max_steps": 10**12}


def sharded():
    def place(arrays):
        own = [np.split(array, jax.process_count())[jax.process_index()] for array in arrays]
        return distributed.shard(own, distributed.mesh())

    return federated(place)


def terminated_between_checks(folder):
    def terminate():
        time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGTERM)

    def show(self, check, steps, excess):
        if check == 0:
            threading.Thread(target=terminate).start()

    Display.show = show
    rows = np.random.default_rng(0).normal(size=(100, 100))
    problem = rp.Problem(f=rp.functions.LeastSquares(rows, rows[0]), h=rp.functions.L1Norm())
    solve(folder, problem, rp.ProxSkip(1e-9), **ENDLESS)


def endless(folder):
    (folder / f"pid-{jax.process_index()}").write_text(str(os.getpid()))
    try:
        solve(rp.Checkpoint(folder / "run", every=0), sharded(), SLOW, **ENDLESS)
    except Exception:
        print(f"Process {jax.process_index()} got an error", flush=True)
        raise


def restarted(folder):
    run, problem, own = folder / "run", sharded(), jax.process_index()
    with pytest.raises(rp.CheckpointError, match="must share"):
        solve(folder / f"apart-{own}", problem, SLOW)
    with pytest.raises(rp.CheckpointError, match="another key"):
        solve(run, problem, SLOW, key=jax.random.key(1))

    # Ctrl-C reaches only one process, and both stop.
    at_death, show = notes(run)["steps"], Display.show
    signal.signal(signal.SIGINT, signal.default_int_handler)
    Display.show = lambda *_: signal.raise_signal(signal.SIGINT) if own == 1 else None
    with pytest.raises(KeyboardInterrupt):
        solve(rp.Checkpoint(run, every=math.inf), problem, SLOW, **ENDLESS)
    Display.show = show
    assert notes(run)["steps"] > at_death

    rest = {"rtol": 0.0, "max_steps": notes(run)["steps"] + 200}
    resumed = distributed.gather(solve(run, problem, SLOW, progress=True, **rest))
    assert_same_bits(resumed, distributed.gather(solve(None, problem, SLOW, **rest)))
    if own == 0:
        counts = {"steps": resumed.stats.steps, "proxes": resumed.stats.prox_evaluations}
        np.savez(folder / "answer.npz", x=resumed.x, **counts)

    # Without shared data, only the first process can save.
    if own == 0:
        with Folder(rp.Checkpoint(folder / "alone"), Team(is_alone=True)) as alone:
            alone.save({"x": np.ones(2)}, {})
            assert alone.newest().read({"x": np.zeros(2)})["x"].tolist() == [1, 1]
    else:
        with pytest.raises(rp.CheckpointError, match="only its own"):
            solve(folder / "alone")


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
