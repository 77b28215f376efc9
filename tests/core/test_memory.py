"""Compiled programs are dropped before they use up the memory mappings of a process."""

from pathlib import Path

import jax
import numpy as np
import pytest

from randprox_jax._core.xla.staging import compiled


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has the limit")
@pytest.mark.parametrize(("limit", "drops"), [("100", 1), ("100000000", 0)])
def test_a_new_program_is_followed_by_one_look_at_the_mappings(monkeypatch, limit, drops):
    dropped, double = [], compiled(lambda x: 2 * x)
    double(np.ones(2))
    monkeypatch.setattr(Path, "read_text", lambda self: limit)
    monkeypatch.setattr(jax, "clear_caches", lambda: dropped.append(True))
    for _ in range(3):
        np.testing.assert_array_equal(double(np.ones(2)), [2, 2])
    monkeypatch.undo()
    assert len(dropped) == drops
