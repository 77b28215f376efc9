"""A bridge without the package that it leads to."""

import importlib
import sys

import pytest


@pytest.mark.parametrize("name", ["sklearn", "cvxpy"])
def test_the_missing_extra_is_named_in_one_line(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"randprox_jax.{name}", raising=False)
    with pytest.raises(ImportError, match=rf"^This needs {name}: .* the extra \[{name}\]\.$"):
        importlib.import_module(f"randprox_jax.{name}")
