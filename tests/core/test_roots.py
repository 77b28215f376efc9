"""The safeguarded root search and its implicit derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from randprox_jax._core.roots import increasing_root
from tests.functions.subject import quick_jit

TARGETS = np.array([-900.0, -1.0, 1e-3, 0.3, 40.0])


@pytest.mark.parametrize("halley", [False, True])
@pytest.mark.parametrize(
    "curve",
    [
        pytest.param(jnp.arctan, id="newton diverges"),
        pytest.param(jnp.cbrt, id="infinite slope"),
        pytest.param(lambda d: d**3, id="zero slope"),
        pytest.param(lambda d: jnp.clip(d, -0.01, 0.01), id="flat"),
        pytest.param(jnp.expm1, id="overflow"),
        pytest.param(jnp.sign, id="jump"),
    ],
)
def test_root_where_plain_newton_fails(curve, halley):
    def search(targets):
        far = jnp.full(5, 1e3)
        return increasing_root(lambda x: curve(x - targets), -far, far, halley=halley)

    np.testing.assert_allclose(quick_jit(search)(TARGETS), TARGETS, rtol=1e-14)


def cube_root(a):
    return increasing_root(lambda x: x**3 - a, 0.0, 1 + a)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_every_mode(outer, inner):
    got = quick_jit(lambda a: (inner(cube_root)(a), outer(inner(cube_root))(a)))(8.0)
    np.testing.assert_allclose(got, (1 / 12, -1 / 144), rtol=1e-13)


def test_nan_spoils_only_its_own_entry():
    def search(a):
        return increasing_root(lambda x: x**3 - a, jnp.float32(0), jnp.float32(5))

    roots = quick_jit(jax.vmap(search))(np.array([8, np.nan, 27], np.float32))
    assert roots.dtype == np.float32
    np.testing.assert_allclose(roots, [2, np.nan, 3], rtol=1e-6)


def test_an_infinite_bracket_gives_nan_and_not_a_guess():
    assert np.isnan(
        quick_jit(lambda: increasing_root(lambda x: jnp.log(x) - 9, 1.0, np.inf, 2.0))()
    )
