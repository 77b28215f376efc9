"""The examples in the docstrings of the public names give what they show."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp

# The reference lists these names at its top.
NAMES = {"jax": jax, "jnp": jnp, "np": np, "rp": rp, "fn": rp.functions, "op": rp.operators}


def examples():
    modules = [rp, *filter(inspect.ismodule, (getattr(rp, name) for name in rp.__all__))]
    texts = {name: getattr(own, name).__doc__ or "" for own in modules for name in own.__all__}
    return [pytest.param(name, text, id=name) for name, text in texts.items() if ">>>" in text]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "text"), examples())
def test_an_example_gives_what_it_shows(name, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, dict(NAMES), name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
