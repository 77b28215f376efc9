"""The notebooks run at their reduced size and pass their own assertions, and are stored clean."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.tiers import in_ci

FOLDER = Path(__file__).parents[1] / "notebooks"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.optimized
@pytest.mark.parametrize("name", in_ci(NAMES, {"2_rates", "5_stochastic_decoupling"}))
def test_it_runs_and_its_claims_hold(name, tmp_path, monkeypatch):
    path = FOLDER / f"{name}.ipynb"
    # Unlike a kernel, this process has the tests' cache of compiled programs.
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RANDPROX_FULL", raising=False)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: (plt.gcf().draw_without_rendering(), plt.close()))
    namespace = {"__name__": "notebook"}
    for number, cell in enumerate(code_cells(path), 1):
        exec(compile("".join(cell["source"]), f"{path.name}, cell {number}", "exec"), namespace)


@pytest.mark.parametrize("name", NAMES)
def test_it_is_stored_with_the_outputs_of_one_clean_run(name):
    path = FOLDER / f"{name}.ipynb"
    cells = code_cells(path)
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert all(cell["metadata"] == {} for cell in cells)
    assert all(out["output_type"] != "error" and out.get("name") != "stderr" for out in outputs)
    assert not re.search(r"/\w+/\w+", "".join(line for o in outputs for line in o.get("text", [])))
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    assert figures == sum("".join(cell["source"]).count("plt.show()") for cell in cells) > 0
    assert path.stat().st_size < 400_000
    assert f"({path.name})" in (FOLDER / "README.md").read_text(encoding="utf-8")
