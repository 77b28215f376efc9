"""Storing any pytree, and telling arrays apart."""

import logging
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax.checkpoint import _sketch
from randprox_jax.checkpoint._folder import Folder
from randprox_jax.checkpoint._team import Team
from tests.checkpoint.cases import assert_same_bits, files

ALONE = Team(is_alone=True)


def test_awkward_names_and_arrays_come_back(tmp_path):
    def tree(value):
        return {
            "a.b": jnp.asarray(np.full(2, value, np.float32)),
            "a": {"b": np.array(value * 1j), "../c d": np.array([value > 0])},
            "rest": (None, np.zeros((0, 3)), np.full(1, value, jnp.bfloat16)),
            "key": jax.random.key(value),
        }

    with Folder(rp.Checkpoint(tmp_path), ALONE) as folder:
        folder.save(tree(3), {"note": 1})
        save = folder.newest()
    stored, expected = save.read(tree(0)), tree(3)
    assert save.notes["note"] == 1
    assert not any(bytes(tmp_path) in content for content in files(tmp_path).values())
    assert stored.pop("key") == expected.pop("key")
    assert_same_bits(stored, expected)


def sketch(array):
    return _sketch.sketches({"own": array}, ALONE)["own"]


def test_a_sketch_does_not_depend_on_how_the_array_is_cut(monkeypatch):
    array = np.random.default_rng(0).normal(size=(3, 50, 7)) * (1 + 2j)
    whole = sketch(array)
    monkeypatch.setattr(_sketch, "_CHUNK", 5)
    assert sketch(array) == pytest.approx(whole, rel=1e-12)


def test_a_sketch_sees_one_entry_and_the_order_even_beside_infinite_bounds():
    array = np.random.default_rng(0).normal(size=(1000, 1000))
    array[0, :2] = np.inf, -1e30
    changed = array.copy()
    changed[617, 33] += 1e-6
    assert _sketch.agree(sketch(array), sketch(array * (1 + 1e-15)), 1e-11)
    for other in (changed, array.T, array[::-1], -array):
        assert not _sketch.agree(sketch(array), sketch(other), 1e-11)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_write_that_the_system_refuses_is_one_line(tmp_path, caplog):
    resource = pytest.importorskip("resource")
    large = {name: np.random.default_rng(0).random(10**6) for name in "abc"}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Folder(rp.Checkpoint(tmp_path), ALONE) as folder:
        folder.save({"a": np.ones(3)}, {})
        before = files(tmp_path)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4 * 10**6, limits[1]))
        try:
            with pytest.raises(rp.CheckpointError) as caught:
                folder.save(large, {})
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert {path: path.read_bytes() for path in before} == before
    assert str(caught.value).endswith(f"{tmp_path}: [Errno 27] File too large")
    assert "".join(traceback.format_exception(caught.value)).count("Traceback") == 1
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]
