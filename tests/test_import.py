"""What importing the package may not do."""

import subprocess
import sys

SCRIPT = """
import sys, jax, jax._src.xla_bridge as bridge
import equinox
before = dict(jax.config.values)
import randprox_jax
late = {"scipy.sparse", "scipy.linalg", "randprox_jax.solvers._federated"} & set(sys.modules)
assert "randprox_jax.verify" not in sys.modules and "verify" in dir(randprox_jax)
assert randprox_jax.verify.check
import randprox_jax.cli
assert not bridge.backends_are_initialized()
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "sklearn", "cvxpy", "optax", "lineax", "qdldl"} & set(sys.modules)
assert not late, late
"""


def test_importing_starts_no_backend_and_changes_no_setting():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
