"""Comparisons of methods, and what can be done with their curves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import randprox_jax as rp
from randprox_jax import verify
from randprox_jax.verify import _experiment
from tests.verify.instances import POINTS, WEIGHTS, federated
from tests.verify.test_invariants import Averaging

KEY, SEEDS = jax.random.key(0), 5
SOLUTION = (WEIGHTS * POINTS).sum(0) / WEIGHTS.sum(0)
GAMMAS = [0.01, 0.3, 3.0]
METHODS = {
    "descent": lambda gamma: rp.FedAvg(1, gamma=gamma),
    "Scaffnew": rp.Scaffnew(0.3),
    "own": Averaging(federated()),
}


def distance(stepper, state):
    return jnp.linalg.norm(state.x.mean(0) - SOLUTION)


def first_entry(stepper, state):
    return state.x[0, 0]


def run(methods=METHODS, **options):
    defaults = {
        "key": KEY,
        "seeds": SEEDS,
        "steps": {name: 50 if name == "descent" else 100 for name in methods},
        "grid": {"gamma": GAMMAS},
        "error": distance,
        "metrics": {"first": first_entry},
    }
    return verify.compare(federated(), methods, **{**defaults, **options})


@pytest.fixture(scope="module")
def curves():
    return run()


def test_each_method_has_its_own_errors_and_counts(curves):
    assert list(curves.axes) == ["method", "gamma", "seed", "steps"]
    descent = curves.at(method="descent", gamma=0.3, seed=1)
    errors = -SOLUTION * (1 - 0.3 * WEIGHTS.mean(0)) ** np.arange(51)[:, None]
    np.testing.assert_allclose(descent.error, np.linalg.norm(errors, axis=1), atol=1e-14)
    np.testing.assert_allclose(descent.metrics["first"], (SOLUTION + errors)[:, 0], atol=1e-14)
    np.testing.assert_array_equal(descent.numbers_sent, 4 * np.arange(51))
    stepper, own = METHODS["Scaffnew"].bind(federated()), jax.random.fold_in(KEY, 2)
    coins = jax.jit(jax.vmap(lambda t: stepper.draw(jax.random.fold_in(own, t))[1].heads))
    skipping = curves.at(method="Scaffnew", gamma=3.0, seed=2)
    np.testing.assert_array_equal(skipping.steps, 2 * np.arange(51))
    np.testing.assert_array_equal(skipping.rounds[1:], np.cumsum(coins(np.arange(100)))[1::2])
    np.testing.assert_array_equal(skipping.numbers_received, 4 * skipping.rounds)
    assert np.isnan(curves.at(method="own").prox_evaluations).all()


def test_the_best_step_is_chosen_for_each_method(curves):
    np.testing.assert_array_equal(np.argwhere(curves.diverged)[:, :2], SEEDS * [[0, 2]])
    for best in (curves.best("gamma"), curves.best("gamma", 1e-3, "rounds")):
        np.testing.assert_array_equal(best.selected["gamma"], [0.3, np.nan, np.nan])
        np.testing.assert_array_equal(best.error, curves.at(gamma=0.3).error)
    assert curves.at(method="descent", seed=0).best("gamma").selected["gamma"] == 0.3


def test_the_table_is_long(curves):
    table = curves.to_frame()
    names = ["method", "gamma", "seed", "steps", "error", "first", *rp.Work._fields, "diverged"]
    assert (list(table), len(table)) == (names, curves.error.size)
    rows = table.query("method == 'Scaffnew' and gamma == 0.3 and seed == 4")
    one = curves.at(method="Scaffnew", gamma=0.3, seed=4)
    np.testing.assert_array_equal(
        rows[["steps", "error", "rounds"]].T, [one.steps, one.error, one.rounds]
    )


def test_a_diverged_run_is_marked_and_leaves_the_axes_alone(curves):
    ax = curves.at(method="descent").plot("numbers_sent", Figure().subplots())
    labels = [line.get_label() for line in ax.lines]
    assert labels == ["gamma = 0.01", "gamma = 0.3", "gamma = 3 (diverged)"]
    assert ax.get_ylim()[1] < 10 * curves.error[0, 0].max() < np.nanmax(ax.lines[2].get_ydata())


def test_medians_lie_in_their_bands_and_the_legend_beside_them(curves):
    figure = Figure()
    ax = curves.best("gamma").plot("rounds", figure.subplots(), band=0.5)
    labels = [line.get_label() for line in ax.lines]
    assert labels == ["descent, gamma = 0.3", "Scaffnew", "own (rounds unknown)"]
    low, median, high = np.quantile(curves.error[1, 0], [0.25, 0.5, 0.75], axis=0)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), median)
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*low, *high}
    FigureCanvasAgg(figure).draw()
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= legend.x0 < legend.x1 <= figure.bbox.x1


@pytest.mark.slow
def test_chunks_give_the_same_curves(monkeypatch):
    methods = {"skipping": lambda gamma: rp.Scaffnew(0.3, gamma=gamma, check_steps=False)}
    whole, shapes, part = run(methods), set(), _experiment._part
    monkeypatch.setattr(_experiment, "_part", lambda *own: shapes.add(own[2]) or part(*own))
    parts = run(methods, memory=12_000)
    assert shapes > {len(GAMMAS), SEEDS}
    np.testing.assert_allclose(parts.error, whole.error, rtol=1e-9, atol=1e-14)
    np.testing.assert_array_equal(parts.rounds, whole.rounds)


def test_chunks_are_even_and_keep_the_seeds_together():
    assert _experiment._chunk_sizes([7, 3, 10], 45) == [1, 3, 10]
    assert _experiment._chunk_sizes([7, 3, 10], 7) == [1, 1, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": [rp.Scaffnew()], "steps": 5}, "dict of solvers"),
        ({"methods": {"bare": rp.Scaffnew}}, "bare: .*Call it"),
        ({"methods": {"large": rp.FedAvg(1, cohort=9)}}, "large: .*only 3 clients"),
        ({"steps": {"descent": 5}}, "must name the methods"),
        ({"metrics": {"rounds": distance}}, "cannot have the name"),
        ({"grid": {"method": [1]}}, "cannot have the name"),
        ({"memory": 0}, "memory must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)
