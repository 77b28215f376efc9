"""`solve` against HiGHS."""

import highspy
import numpy as np
import pytest

from tests.data import data_path


@pytest.mark.parametrize(
    ("name", "sense"),
    [
        ("shop.mps", "maximize"),
        ("cheap.mps", "minimize"),
        pytest.param("concave.qps", "maximize", marks=pytest.mark.slow),
    ],
)
def test_the_answer_of_highs(name, sense, run, folder):
    (folder / "cheap.mps").write_text((folder / "shop.mps").read_text().replace("MAX", "MIN"))
    ended = run("solve --json", name)
    (peer := highspy.Highs()).setOptionValue("output_flag", False)
    peer.readModel(str((folder / name).rename("peer.mps")))
    peer.run()
    answer, solution = ended.json, peer.getSolution()
    assert (ended.code, ended.err, answer["sense"]) == (0, "", sense)
    assert answer["objective"] == pytest.approx(peer.getObjectiveValue(), rel=1e-6)
    np.testing.assert_allclose(answer["x"], solution.col_value, atol=1e-5)
    np.testing.assert_allclose(answer["duals"], solution.row_dual, atol=1e-5)
    assert np.any(solution.row_dual)
    assert answer["variables"] == ["chairs", "tables"]
    assert answer["constraints"] == ["wood", "orders"]


def test_the_summary(run):
    out = run("solve shop.mps --rtol 1e-10").out
    assert out.startswith("shop.mps: converged\n")
    assert "objective      38\n" in out
    assert "chairs: 6, tables: 2\n" in out


@pytest.mark.parametrize(("result", "code"), [("infeasible", 4), ("unbounded", 5)])
def test_a_program_without_a_solution_gives_no_point(result, code, run):
    ended = run(f"solve {result}.mps --json")
    assert (ended.code, ended.json["result"]) == (code, result)
    assert (ended.json["x"], ended.json["objective"]) == (None, None)


@pytest.mark.slow
def test_a_program_of_bounds_alone(run, folder):
    text = "NAME\nROWS\n N c\nCOLUMNS\n x c -2\nBOUNDS\n UP b x 3\nENDATA\n"
    (folder / "box.mps").write_text(text)
    answer = run("solve box.mps --json").json
    assert (answer["x"], answer["duals"]) == ([pytest.approx(3)], [])


@pytest.mark.slow
def test_a_published_optimum(run):
    answer = run("solve --json", data_path("maros_meszaros/HS118.QPS")).json
    assert answer["objective"] == pytest.approx(6.6482045e02, rel=1e-6)
