"""Saves that earlier versions wrote, which every later version must open.

`JAX_ENABLE_X64=1 python -m tests.checkpoint.stored` writes those of this version. Run it before
a release. The saves of a released version are never changed or removed.
"""

import shutil
from pathlib import Path

import jax

import randprox_jax as rp
from randprox_jax.driver._segmented._identity import version
from tests.checkpoint import cases

FOLDER = Path(__file__).with_name("saves")
# Each with the step at which it was stopped.
SOLVES = {
    "skipping": (cases.fused_lasso, cases.SOLVER, 101),
    "auto": (cases.sparse_svm, None, 13),
    "federated": (cases.federated, rp.Scaffnew(0.3), 101),
}

if __name__ == "__main__":
    assert jax.config.jax_enable_x64, "Set JAX_ENABLE_X64=1."
    shutil.rmtree(FOLDER / version(), ignore_errors=True)
    for name, (problem, solver, steps) in SOLVES.items():
        folder = FOLDER / version() / name
        solution = cases.solve(folder, problem(), solver, rtol=0.0, max_steps=steps)
        assert solution.result == rp.Result.max_steps
