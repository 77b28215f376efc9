"""`randprox-jax selftest`, and the choice of precision."""

import numpy as np
import pytest

from randprox_jax.cli import _selftest


@pytest.mark.exhaustive
def test_this_device_passes(run):
    result = run("selftest")
    assert (result.code, result.err) == (0, "")
    assert "cpu" in result.out
    passed = [line[:12].strip() for line in result.out.splitlines() if line.endswith(" ok")]
    assert passed == ["solve", "batch", "gradient", "rate check"]


@pytest.mark.parametrize("value", [1.001, np.nan])
def test_a_wrong_answer_fails(run, monkeypatch, value):
    checks = {"solve": _selftest._Check(lambda: value, np.ones(2))}
    monkeypatch.setattr(_selftest, "_checks", lambda: checks)
    result = run("selftest")
    assert result.code == 8
    assert "FAILED" in result.out
    assert "Wrong answers on this device: solve" in result.err


def test_a_fit_in_float32(run, folder):
    (folder / "line.csv").write_text("x,label\n1,2\n2,4\n3,7\n")
    result = run(f"fit line.csv --precision float32 --solver PDDY --seed {2**40} --json")
    (weight,) = result.json["weights"]
    assert weight == pytest.approx((31 - 1) / 14, rel=1e-4)
    assert weight == np.float32(weight).item()
