"""`verify`."""

import numpy as np
import pytest

from tests.cli.files import A

pytestmark = pytest.mark.slow
SHORT = "--runs 64 --steps 50"


def test_a_theorem_holds_and_a_bolder_claim_does_not(run, folder):
    line = f"verify houses.csv --solver ProxSkip --probability 0.2 {SHORT}"
    proven = run(f"{line} --gamma 0.01 --json --plot runs.png")
    mu = np.linalg.eigvalsh(A.T @ A)[0]
    assert (proven.code, proven.json["verdict"]) == (0, "holds")
    assert proven.json["rate"] == pytest.approx(max((1 - 0.01 * mu) ** 2, 1 - 0.2**2))
    assert (folder / "runs.png").read_bytes().startswith(b"\x89PNG")
    bolder = run(f"{line} --gamma 0.01 --rate 0.5")
    assert (bolder.code, bolder.err) == (6, "")
    assert "Verdict: violated" in bolder.out


def test_a_method_gets_a_problem_of_its_form(run):
    ended = run(f"verify --solver Scaffnew {SHORT} --json --progress")
    assert (ended.code, ended.json["problem"], ended.json["verdict"]) == (0, "federated", "holds")
    assert "verify:" in ended.err
