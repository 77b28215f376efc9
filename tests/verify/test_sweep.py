"""Sweeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import randprox_jax as rp
from randprox_jax import functions as fn, verify
from randprox_jax.verify import _progress, _reference
from tests.verify.instances import A, B

KEY, BLOCKS = jax.random.key(0), A.shape[1]
GRID = {"p": [0.1, 0.5, 1.0], "b": np.stack([B, -2 * B[::-1]])}


def build(p, b):
    return rp.Problem(fn.LeastSquares(A, b), h=fn.L1Norm(0.5)), rp.ProxSkip(p)


def run(grid=GRID, **options):
    return verify.sweep(build, grid, **{"key": KEY, "seeds": 4, "steps": 200, **options})


def test_each_entry_is_the_solve_it_stands_for():
    curves = run()
    assert list(curves.axes) == ["p", "b", "seed", "steps"]
    assert curves.error.shape == curves.steps.shape == (3, 2, 4, 51)
    one = curves.at(p=0.1, b=1, seed=2)
    stepper = build(0.1, GRID["b"][1])[1].bind(build(0.1, GRID["b"][1])[0])
    own = jax.random.fold_in(KEY, 2)
    heads = jax.vmap(lambda t: stepper.draw(jax.random.fold_in(own, t))[1].heads)(jnp.arange(200))
    np.testing.assert_array_equal(
        one.prox_evaluations, BLOCKS * np.append(0, np.cumsum(heads))[::4]
    )
    np.testing.assert_array_equal(one.gradient_evaluations, len(A) * one.steps)
    residual = jax.jit(
        lambda: _reference.residual(stepper, stepper.advance(stepper.init(), own, 40))
    )
    assert one.error[10] == pytest.approx(float(residual()), rel=1e-8)
    assert curves.at(p=1).error[..., -1].max() < 1e-12


def test_costs_and_plots():
    curves = run().at(b=0)
    steps = curves.cost(1e-6, "steps")
    first = np.argmax(curves.error[2, 0] <= 1e-6)
    assert steps[2, 0] == curves.cost(1e-6)[2, 0] / BLOCKS == 4 * first > 0
    assert np.all(curves.cost(-1) == np.inf)
    ax = curves.plot("prox_evaluations", Figure().subplots())
    assert [line.get_label() for line in ax.lines] == ["p = 0.1", "p = 0.5", "p = 1"]
    with pytest.raises(ValueError, match="p takes the values"):
        curves.at(p=0.2)


def test_only_a_long_sweep_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE", 1e6)
    run()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    run()
    assert "200/200" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {**GRID, "p": [0.1, 1.5, 1.0]}}, r"indices \{'p': 1, 'b': 0\}.*p must lie in"),
        ({"grid": {"p": 0.5}}, "leading axis"),
        ({"grid": {"seed": [1]}}, "cannot have the name"),
        ({"steps": [5, 3]}, "increasing"),
        ({"steps": 0}, "steps must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_a_shape_in_the_grid_is_named():
    def sampled(size):
        return build(0.5, B)[0], rp.RandProx(rp.randomizers.Minibatch(size))

    with pytest.raises(ValueError, match=r"size .* traced .* loop over it"):
        verify.sweep(sampled, {"size": [1, 2]}, key=KEY, seeds=1, steps=1)


def test_a_batch_skips_the_prox():
    calls = []

    class Counted(fn.Function):
        def __call__(self, x):
            return jnp.sum(jnp.abs(x))

        def prox(self, v, step=1.0):
            jax.debug.callback(lambda: calls.append(1))
            return fn.L1Norm().prox(v, step)

    def counted(p):
        return rp.Problem(fn.LeastSquares(A, B), h=Counted()), rp.ProxSkip(p)

    options = {"key": KEY, "seeds": 16, "steps": [1000], "error": lambda _, state: state.x[0]}
    curves = verify.sweep(counted, {"p": [0.02, 0.05]}, **options)
    np.testing.assert_allclose(curves.prox_evaluations.mean(axis=(1, 2)), [20, 50], rtol=0.2)
    # One call serves the whole batch, which would need 1000 if it did not skip.
    assert curves.prox_evaluations.max() <= len(calls) < 150


@pytest.mark.slow
def test_the_prox_count_of_proxskip_grows_as_the_root_of_kappa():
    center, kappas = np.array([3.0, -2.0, 0.2, 1.0]), np.array([1e2, 1e3, 1e4, 1e5])

    def conditioned(kappa):
        weights = kappa ** -np.linspace(0, 1, 4)
        problem = rp.Problem(fn.SquaredNorm(weights, center), h=fn.L1Norm(0.5 * weights))
        return problem, rp.ProxSkip()

    def distance(stepper, state):
        return jnp.linalg.norm(state.x - np.array([2.5, -1.5, 0, 0.5]))

    steps = np.geomspace(100, 6e5, 150).astype(int)
    curves = verify.sweep(
        conditioned, {"kappa": kappas}, key=KEY, seeds=4, steps=steps, error=distance
    )
    proxes = curves.cost(1e-4).mean(axis=1)
    slope = np.polyfit(np.log(kappas), np.log(proxes), 1)[0]
    assert slope == pytest.approx(0.5, abs=0.1)


def test_a_grid_takes_keys_and_tuples():
    def build_from(p, data):
        return build(p, jax.random.normal(data, B.shape))

    grid = {"p": (0.1, 0.5), "data": jax.random.split(KEY, 3)}
    curves = verify.sweep(build_from, grid, key=KEY, seeds=2, steps=[0, 5])
    assert curves.error.shape == (2, 3, 2, 2)
    assert len(set(curves.at(p=0.5, seed=0).error[:, 0])) == 3
