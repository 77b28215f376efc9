"""Compiled programs are dropped before they use up the memory of a process, or its mappings."""

import gc
from functools import wraps
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import Jaxpr

from randprox_jax._core.xla import cache
from randprox_jax._core.xla.staging import compiled


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has the limit")
@pytest.mark.parametrize(("limit", "drops"), [("100", 1), ("100000000", 0)])
def test_a_new_program_is_preceded_by_one_look_at_the_mappings(monkeypatch, limit, drops):
    dropped, double = [], compiled(lambda x: 2 * x)
    np.testing.assert_array_equal(double(np.ones(3)), [2, 2, 2])
    monkeypatch.setattr(Path, "read_text", lambda self: limit)
    monkeypatch.setattr(jax, "clear_caches", lambda: dropped.append(True))
    for _ in range(3):
        np.testing.assert_array_equal(double(np.ones(2)), [2, 2])
    monkeypatch.undo()
    assert len(dropped) == drops


def test_only_the_programs_in_use_are_kept(monkeypatch):
    monkeypatch.setattr(cache, "_KEPT", 3)
    traced = []

    @compiled
    def shifted(x):
        traced.append(len(x))
        return x + np.arange(len(x))

    for size in range(3, 11):
        for own in (2, size):
            np.testing.assert_array_equal(shifted(np.ones(own)), np.arange(own) + 1)
    assert traced == list(range(2, 11))
    assert live_programs("shifted") == 3


def test_a_longer_cycle_of_shapes_makes_room_for_itself(monkeypatch):
    monkeypatch.setattr(cache, "_KEPT", 3)
    traced = []
    double = compiled(lambda x: traced.append(len(x)) or 2 * x)
    for size in 5 * list(range(6)):
        double(np.ones(size))
    assert max(map(traced.count, range(6))) == 2


def live_programs(name):
    gc.collect()
    programs = jax.devices()[0].client.live_executables()
    return sum(own.hlo_modules()[0].name == f"jit_{name}" for own in programs)


def test_old_traces_of_helpers_are_dropped_and_those_of_the_user_kept(monkeypatch):
    monkeypatch.setattr(cache, "_KEPT", 1)
    monkeypatch.setattr(cache, "_DROPS_PER_SWEEP", 1)
    traced = []
    helper = jax.jit(wraps(jax.numpy.cos)(lambda x: traced.append("helper") or x + 1))
    own = jax.jit(lambda x: traced.append("own") or x + 2)
    double = compiled(lambda x: 2 * x)
    for size in (1, 2):
        double(np.ones(size))
        assert own(helper(1.0)) == 4
    assert traced == ["helper", "own", "helper"]


def test_loops_leave_no_traces_behind(monkeypatch):
    monkeypatch.setattr(cache, "_KEPT", 1)
    monkeypatch.setattr(cache, "_DROPS_PER_SWEEP", 1)
    halved = compiled(lambda x, count: jax.lax.fori_loop(0, count, lambda _, own: own / 2, x))
    for size in (1237, 1238):
        assert halved(np.ones(size), np.int32(2))[0] == 0.25
    gc.collect()
    inputs = [v.aval for own in gc.get_objects() if type(own) is Jaxpr for v in own.invars]
    assert (1237,) not in {getattr(own, "shape", None) for own in inputs}
