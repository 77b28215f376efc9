"""`fit` against scikit-learn and CVXPY."""

import json

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.svm import SVC

from tests.cli.files import SIGNS, A, B
from tests.data import data_path, libsvm


def test_a_lasso_with_its_summary_and_its_file(run, folder):
    code, out, err = run("fit houses.csv --l1 9 --intercept -o model.json")
    model = json.loads((folder / "model.json").read_text())
    peer = Lasso(9 / len(A), tol=1e-14).fit(A, B)
    assert (code, err, model["format_version"], model["result"]) == (0, "", 1, "converged")
    np.testing.assert_allclose(model["weights"], peer.coef_, atol=1e-5)
    assert model["intercept"] == pytest.approx(peer.intercept_, abs=1e-5)
    assert model["rms_error"] == pytest.approx(np.std(peer.predict(A) - B), rel=1e-5)
    assert model["features"] == ["age", "size", "rooms", "noise"]
    assert 0 < np.count_nonzero(peer.coef_) < 4
    assert f"{np.count_nonzero(peer.coef_)} nonzero" in out
    assert f"age: {peer.coef_[0]:.6g}"[:-2] in out
    assert "labels in column 'price'" in out


def test_the_step_limit_is_no_success_and_loses_nothing(run):
    ended = run("fit houses.csv --l1 9 --intercept --max-steps 1 --rtol 0 --json")
    assert (ended.code, ended.json["result"], len(ended.json["weights"])) == (3, "max_steps", 4)
    assert "Raise --max-steps" in ended.err


@pytest.mark.slow
def test_logistic_regression_on_words(run):
    model = run("fit sold.csv --model logistic --l2 2 --intercept --json").json
    peer = LogisticRegression(C=1 / 2, solver="newton-cholesky", tol=1e-12).fit(A, SIGNS)
    found = [*model["weights"], model["intercept"]]
    np.testing.assert_allclose(found, [*peer.coef_[0], *peer.intercept_], atol=1e-5)
    assert (model["classes"], model["accuracy"]) == (["kept", "sold"], peer.score(A, SIGNS))


@pytest.mark.slow
def test_an_svm_on_a_libsvm_file(run):
    model = run("fit sold.txt --model svm --intercept --positive 2 --json").json
    peer = SVC(kernel="linear", tol=1e-10).fit(A, -SIGNS)
    found = [*model["weights"], model["intercept"]]
    np.testing.assert_allclose(found, [*peer.coef_[0], *peer.intercept_], atol=1e-4)
    assert (model["classes"], model["features"]) == ([4, 2], [1, 2, 3, 4])


@pytest.mark.slow
def test_a_fused_lasso_by_a_named_method_and_a_seed(run):
    line = "fit houses.csv --model fused-lasso --fusion 4 --intercept --json"
    line += " --solver randprox-skip --probability 0.3 --seed"
    first, again, other = (run(line, seed).json for seed in (1, 1, 2))
    w, c = cp.Variable(4), cp.Variable()
    objective = cp.sum_squares(A @ w + c - B) / 2 + cp.norm1(w) + 4 * cp.norm1(cp.diff(w))
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert [first["objective"], other["objective"]] == pytest.approx([optimum] * 2, rel=1e-6)
    assert first["weights"] == again["weights"] != other["weights"]
    assert first["prox_evaluations"] / 4 == pytest.approx(0.3 * first["steps"], rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ProxSkip", "SPDHG"])
def test_a_lasso_is_restated_for_a_method_of_another_form(solver, run):
    model = run("fit houses.csv --l1 9 --json --solver", solver).json
    peer = Lasso(9 / len(A), fit_intercept=False, tol=1e-14).fit(A, B)
    np.testing.assert_allclose(model["weights"], peer.coef_, atol=1e-5)


@pytest.mark.slow
def test_a_step_beyond_the_theory_is_refused(run):
    code, _, err = run("fit houses.csv --solver PDDY --gamma 5")
    assert code == 2
    assert "gamma is 5, but the theory" in err
    assert "check_steps" not in err


@pytest.mark.slow
def test_a_public_file(run):
    model = run("fit --model logistic --json", data_path("libsvm/mushrooms")).json
    peer = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(model["weights"], peer.fit(*libsvm("mushrooms")).coef_[0], atol=1e-3)
    assert model["classes"] == [1, 2]
