"""Callbacks and time limits."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from tests.checkpoint.cases import fused_lasso, solve


def test_a_callback_sees_every_check_and_changes_nothing():
    seen = []
    watched, plain = solve(callback=lambda so_far: seen.append(int(so_far.stats.steps))), solve()
    assert len(seen) == plain.stats.checks - 2
    assert seen == sorted(set(seen))
    assert (watched.result, watched.stats.steps) == (rp.Result.converged, plain.stats.steps)
    np.testing.assert_allclose(watched.x, plain.x, rtol=1e-12)


def test_a_callback_stops_at_the_best_point_and_nothing_is_raised():
    seen = []
    stopped = solve(callback=lambda so_far: seen.append(so_far) or len(seen) == 4, throw=True)
    assert stopped.result == rp.Result.stopped
    np.testing.assert_array_equal(stopped.x, seen[-1].x)
    assert stopped.objective < seen[0].objective
    assert solve(state=stopped.state).success


def test_a_time_limit_ends_a_solve_that_would_not_end():
    solution = solve(rtol=0.0, max_steps=10**9, time_limit=0.0, throw=True)
    assert (solution.result, solution.stats.steps) == (rp.Result.stopped, 0)
    assert solve(time_limit=1e6).success


@pytest.mark.slow
def test_a_stopped_solve_is_saved(tmp_path):
    stopped = solve(tmp_path, callback=lambda so_far: so_far.stats.steps > 100)
    assert 0 < solve(tmp_path, max_steps=0).stats.steps <= stopped.stats.steps


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="cannot be inside `jit`"):
        jax.jit(lambda: rp.solve(fused_lasso(), time_limit=1))()
    with pytest.raises(ValueError, match="time_limit must be at least 0"):
        rp.solve(fused_lasso(), time_limit=-1)
    with pytest.raises(TypeError, match="callback must be a function"):
        rp.solve(fused_lasso(), callback=3)
