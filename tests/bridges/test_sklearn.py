"""The estimators, against scikit-learn's own and CVXPY, on raw data with weights."""

import pickle
import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.datasets import load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

from randprox_jax import sklearn as ours

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
DIABETES, WINE = load_diabetes(return_X_y=True, scaled=False), load_wine(return_X_y=True)
TWO_WINES = WINE[0], np.where(WINE[1] == 1, "second", "other")
TIGHT = {"tol": 1e-13, "max_iter": 10**6}
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12, "max_iter": 1000}


def weights(y):
    return np.random.default_rng(0).exponential(size=len(y)) * (np.arange(len(y)) % 7 > 0)


def original(name):
    return getattr(svm if name == "LinearSVC" else linear_model, name, None)


def case(name, data, options, precise, marks=exhaustive, sparse=False):
    label = "-".join([name, *options, *["sparse"] * sparse])
    return pytest.param(name, data, options, precise, sparse, marks=marks, id=label)


@pytest.mark.parametrize(
    ("name", "data", "options", "precise", "sparse"),
    [
        case("Lasso", DIABETES, {"alpha": 5.0}, TIGHT, marks=()),
        case("Lasso", DIABETES, {"positive": True}, TIGHT, sparse=True),
        case("ElasticNet", DIABETES, {"l1_ratio": 0.7, "fit_intercept": False}, TIGHT),
        case("LassoCV", DIABETES, {"alphas": 8, "cv": 3}, TIGHT, marks=slow),
        case("QuantileRegressor", DIABETES, {"quantile": 0.8, "alpha": 0.05}, {}),
        case("PoissonRegressor", DIABETES, {"alpha": 0.3}, NEWTON),
        case("LogisticRegression", TWO_WINES, {"C": 3, "class_weight": "balanced"}, NEWTON),
        case("LogisticRegression", WINE, {"C": 0.5}, NEWTON, marks=slow, sparse=True),
        case("LinearSVC", WINE, {"class_weight": {0: 2, 2: 0.5}, "intercept_scaling": 3}, TIGHT),
    ],
)
def test_the_fit_is_that_of_scikit_learn(name, data, options, precise, sparse):
    X, y = data
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'C' was deprecated", FutureWarning)
        theirs = original(name)(**options, **precise).fit(X, y, weights(y))
    X = scipy.sparse.csc_array(X) if sparse else X
    own = getattr(ours, name)(**options).fit(X, y, weights(y))
    for attribute in ("coef_", "intercept_", "alpha_", "mse_path_"):
        if hasattr(theirs, attribute):
            right = getattr(theirs, attribute)
            assert_allclose(getattr(own, attribute), right, rtol=1e-4, atol=1e-6, strict=True)
    assert np.array_equal(own.coef_ == 0, theirs.coef_ == 0)
    assert own.score(X, y) == pytest.approx(theirs.score(X, y), rel=1e-6)
    if hasattr(theirs, "predict_proba"):
        assert_allclose(own.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


def mean_square(z, y, s):
    return s @ cp.square(z[:, 0] - y) / (2 * s.sum())


def margins(z, y):
    return cp.multiply(np.where(y == "second", 1, -1), z[:, 0])


def crammer_singer(z, w, c, y, s):
    targets = np.eye(3)[y]
    losses = cp.max(z + 1 - targets, axis=1) - cp.sum(cp.multiply(targets, z), axis=1)
    return s @ losses + (cp.sum_squares(w) + cp.sum_squares(c)) / 2


TWINS = {
    "groups": (
        ours.GroupLasso([[0, 1], [4, 5, 6], [9]], 8.0, weights=[1, 2, 3]),
        DIABETES,
        lambda z, w, c, y, s: (
            mean_square(z, y, s) + 8 * (cp.norm(w[:2]) + 2 * cp.norm(w[4:7]) + 3 * cp.norm(w[9]))
        ),
    ),
    "fused": (
        ours.FusedLasso(2.0, 5.0),
        DIABETES,
        lambda z, w, c, y, s: mean_square(z, y, s) + 2 * cp.norm1(w) + 5 * cp.tv(w[:, 0]),
    ),
    "sparse logistic": (
        ours.LogisticRegression(C=2, l1_ratio=0.6),
        TWO_WINES,
        lambda z, w, c, y, s: (
            2 * s @ cp.logistic(-margins(z, y)) + 0.6 * cp.norm1(w) + 0.2 * cp.sum_squares(w)
        ),
    ),
    "logistic, by alpha": (
        ours.LogisticRegression(alpha=4.0, l1_ratio=0.25),
        TWO_WINES,
        lambda z, w, c, y, s: (
            s @ cp.logistic(-margins(z, y)) + cp.norm1(w) + 1.5 * cp.sum_squares(w)
        ),
    ),
    "sparse Poisson": (
        ours.PoissonRegressor(alpha=4.0, l1_ratio=0.75),
        (DIABETES[0], DIABETES[1] // 50),
        lambda z, w, c, y, s: (
            s @ (cp.exp(z[:, 0]) - cp.multiply(y, z[:, 0])) / s.sum()
            + 3 * cp.norm1(w)
            + cp.sum_squares(w) / 2
        ),
    ),
    "hinge": (
        ours.LinearSVC("l1", "hinge", C=2),
        TWO_WINES,
        lambda z, w, c, y, s: 2 * s @ cp.pos(1 - margins(z, y)) + cp.norm1(w) + cp.norm1(c),
    ),
    "Crammer-Singer": (ours.LinearSVC(multi_class="crammer_singer"), WINE, crammer_singer),
}


@exhaustive
@pytest.mark.parametrize("name", TWINS)
def test_the_objective_is_that_of_cvxpy(name):
    estimator, (X, y), objective = TWINS[name]
    fitted = estimator.fit(X, y, weights(y))
    coefficients = np.atleast_2d(fitted.coef_).T
    w, c = cp.Variable(coefficients.shape), cp.Variable((1, coefficients.shape[1]))
    twin = cp.Problem(cp.Minimize(objective(X @ w + np.ones((len(y), 1)) @ c, w, c, y, weights(y))))
    optimum = twin.solve(cp.CLARABEL)
    w.value, c.value = coefficients, np.atleast_2d(fitted.intercept_)
    assert twin.objective.value == pytest.approx(optimum, rel=1e-6)


def test_float32_data_give_float64_and_leave_the_mode_of_jax_alone():
    X, y = (np.float32(own) for own in DIABETES)
    expected = ours.Lasso().fit(np.float64(X), np.float64(y), weights(y)).coef_
    with jax.enable_x64(False):
        fitted = ours.Lasso().fit(X, y, weights(y))
        assert jax.numpy.ones(1).dtype == np.float32
    assert_allclose(fitted.coef_, expected, rtol=1e-12, strict=True)


@pytest.mark.slow
def test_running_out_of_steps_warns_and_a_warm_start_is_used():
    (X, y), estimator = DIABETES, ours.Lasso(warm_start=True)
    cold = estimator.fit(X, y, weights(y)).coef_
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(estimator.set_params(max_iter=1).fit(X, y, weights(y)).coef_, cold, 1e-6)
    with pytest.warns(ConvergenceWarning, match="Lasso did not converge.*`max_iter`"):
        estimator.set_params(warm_start=False).fit(X, y, weights(y))
    with pytest.raises(ValueError, match="'alpha' parameter of Lasso"):
        ours.Lasso(-1).fit(X, y)


@slow
def test_a_grid_search_over_a_pipeline_of_data_frames_is_pickled():
    pytest.importorskip("pandas")
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    searches = [
        GridSearchCV(
            make_pipeline(StandardScaler().set_output(transform="pandas"), lasso),
            {"lasso__alpha": [0.1, 1.0, 10.0]},
            cv=2,
        ).fit(X, y)
        for lasso in (ours.Lasso(), linear_model.Lasso(**TIGHT))
    ]
    own, theirs = pickle.loads(pickle.dumps(searches))
    assert_allclose(own.predict(X), theirs.predict(X), rtol=1e-7)
    assert list(own.best_estimator_[-1].feature_names_in_) == list(X)


@pytest.mark.parametrize("name", ours.__all__)
def test_the_parameters_and_the_checks_are_those_of_scikit_learn(name):
    def checks(estimator):
        names = (check.func.__name__ for _, check in estimator_checks_generator(estimator))
        return {name for name in names if "array_api" not in name}

    own, theirs = getattr(ours, name)(), (original(name) or linear_model.Lasso)()
    assert checks(own) >= checks(theirs)
    if original(name):
        defaults = theirs.get_params()
        changed = {key for key, value in defaults.items() if getattr(own, key) != value}
        retired = {key for key, value in defaults.items() if value == "deprecated"}
        assert changed - retired <= {"tol", "max_iter", "solver"}
        own.set_params(**defaults)._validate_params()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alpha": 2, "C": 3}, "not both"),
        ({"alpha": -1}, "'alpha'"),
        ({"penalty": "l3"}, "'penalty'"),
    ],
)
def test_an_unclear_penalty_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ours.LogisticRegression(**options).fit(*TWO_WINES)


@exhaustive
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ours.__all__)
def test_check_estimator(name):
    def named(status):
        return {own["check_name"]: own["exception"] for own in results if own["status"] == status}

    options = {"alphas": 4} if name == "LassoCV" else {}
    results = check_estimator(getattr(ours, name)(**options), on_fail=None, on_skip=None)
    jax.clear_caches()
    assert not named("failed")
    # That one needs SciPy in a special mode, and is skipped for scikit-learn's estimators too.
    assert set(named("skipped")) <= {"check_array_api_input"}
