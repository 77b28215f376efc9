"""The shared plots draw what they are given, and say what is wrong with it."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import randprox_jax as rp

HISTORY = SimpleNamespace(
    steps=np.array([0, 10, 20]),
    prox_evaluations=np.array([0, 1, 3]),
    primal_residual=np.array([1.0, 0.01, 0.003]),
    dual_residual=np.array([0.5, 0.1, 0.001]),
)


def test_convergence_draws_the_larger_residual_against_the_chosen_work():
    ax = rp.plot.convergence({"run": HISTORY}, "prox_evaluations", Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[0, 1], [1, 0.1], [3, 0.003]])
    assert (ax.get_xlabel(), ax.get_yscale()) == ("prox evaluations", "log")


def test_convergence_names_a_missing_history_and_an_unknown_measure():
    with pytest.raises(ValueError, match="'run' has no history"):
        rp.plot.convergence({"run": None})
    with pytest.raises(ValueError, match="got 'seconds'"):
        rp.plot.convergence({"run": HISTORY}, "seconds")


def test_curves_that_coincide_can_be_told_apart():
    lines = dict.fromkeys("abcde", ([0, 1], [1, 0.1]))
    ax = rp.plot.curves(lines, "steps", "error", Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(lines)
    assert len({line.get_linestyle() for line in ax.lines[:4]}) == 4
