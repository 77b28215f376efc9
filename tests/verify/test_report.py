"""What `check` takes, and how its report is shown."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import randprox_jax as rp
from tests.verify.instances import check, lasso
from tests.verify.invented import Skipping


@pytest.fixture(scope="module")
def report():
    return check(lasso(), rp.ProxSkip(0.3))


def test_it_prints_the_verdict_the_theorem_and_the_numbers(report):
    text = str(report)
    assert text.startswith("Verdict: holds\n")
    assert "Theorem 2" in text
    assert "claimed rate   0.910000" in text
    assert max(map(len, text.splitlines())) <= 100


def test_it_exports_strict_json(report):
    exported = json.loads(report.to_json(), parse_constant=pytest.fail)
    assert exported["verdict"] == "holds"
    assert exported["runs"]["mean"] == report.runs.mean.tolist()
    assert exported["worst_state"]["x"] == report.worst_state.x.tolist()


def test_it_plots_the_mean_its_bands_and_the_bound(report):
    ax = report.plot(Figure().subplots())
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_allclose(lines["bound"], report.runs.mean[0] * 0.91 ** np.arange(51))
    np.testing.assert_array_equal(lines["mean"], report.runs.mean[: len(lines["mean"])])
    assert len(ax.collections) == 2


def test_the_same_key_gives_the_same_report(report):
    assert check(lasso(), rp.ProxSkip(0.3)).to_json() == report.to_json()
    assert check(lasso(), rp.ProxSkip(0.3), key=jax.random.key(1)).to_json() != report.to_json()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 1.5}, "rate must be finite and at most 1"),
        ({"rate": np.nan}, "rate must be finite"),
        ({"rate": [0.5, 0.6]}, "rate must be a scalar"),
        ({"noise": -1}, "noise must be finite and at least 0"),
        ({"seeds": 0}, "seeds must be"),
        ({"steps": 2.5}, "steps must be"),
        ({"key": 0}, "key must be"),
        ({"key": None}, "key must be"),
        ({"lyapunov": lambda state, solution: 0.0}, "needs its rate"),
        ({"lyapunov": 3, "rate": 1}, "lyapunov must be a function"),
        ({"lyapunov": lambda state, solution: state.x, "rate": 1}, "lyapunov must be a scalar"),
        ({"solution": np.zeros(4)}, "solution must have"),
        ({"solution": (np.zeros(3), np.zeros(4))}, "solution.*shape"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check(lasso(), rp.ProxSkip(0.3), **options)


def test_a_stepper_without_a_guarantee_asks_for_a_claim():
    with pytest.raises(ValueError, match="Pass lyapunov= and rate="):
        check(lasso(), Skipping(lasso(), 0.1, 1.0, 0.5, 0.5))


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: check(lasso(), rp.PDDY(), key=key))(jax.random.key(0))


@pytest.mark.parametrize("term", ["f", "h"])
def test_a_stepper_of_another_problem_is_refused(term):
    other = eqx.tree_at(
        lambda problem: getattr(problem, term),
        lasso(),
        replace_fn=lambda own: jax.tree.map(lambda leaf: 2 * leaf, own),
    )
    with pytest.raises(ValueError, match="bound to another problem"):
        check(lasso(), rp.ProxSkip(0.3).bind(other))
