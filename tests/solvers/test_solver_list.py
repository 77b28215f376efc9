"""One list of solvers times one list of problems. A new method joins with one line."""

import pytest

import randprox_jax as rp
from randprox_jax.gradients import SAGA, LooplessSVRG
from tests.problems import PROBLEMS, B
from tests.solvers.contract import assert_advance_is_apply, assert_solves

ALL = tuple(PROBLEMS)
WITHOUT_K = (
    "three terms without K",
    "lasso through h",
    "lasso without h",
    "two proxes",
    "federated",
)
FORWARD_BACKWARD = ("lasso through h", "federated")
WITHOUT_F = ("logistic regression", "two proxes", "like terms")
CONSTRAINED = ("constrained least squares", "projection on hyperplanes")
RIDGE = (
    "sparse SVM",
    "two proxes",
    "projection on hyperplanes",
    "logistic regression",
    "unlike terms",
)
WITH_BLOCKS = tuple(name for name in ALL if name not in ("three terms without K", "federated"))
WITH_SAMPLES = ("fused lasso", "constrained least squares", "federated")

# Each solver, with the problems of its form.
SOLVERS = {
    "Auto": (rp.Auto(), ALL),
    "Balanced": (rp.Balanced(rp.RandProxSkip()), ("fused lasso", "sparse SVM", "unlike terms")),
    "Equilibrated": (rp.Equilibrated(rp.RandProxMinibatch(2)), ("unlike terms", "sparse SVM")),
    "Restarted": (rp.Restarted(rp.RandProxSkip(0.5)), ("fused lasso",)),
    "RandProx": (rp.RandProx(), ("fused lasso",)),
    "PDDY": (rp.PDDY(), ALL),
    "RandProxSkip": (rp.RandProxSkip(), ALL),
    "ProxSkip": (rp.ProxSkip(), FORWARD_BACKWARD),
    "RandProxFB": (rp.RandProxFB(), FORWARD_BACKWARD),
    "RandProxLC": (rp.RandProxLC(), CONSTRAINED),
    "RandProxMinibatch": (rp.RandProxMinibatch(), WITH_BLOCKS),
    "PointSAGA": (rp.PointSAGA(), ("like terms", *RIDGE)),
    "RandProxFL": (rp.RandProxFL(), ("federated",)),
    "Scaffnew": (rp.Scaffnew(), ("federated",)),
    "TAMUNA": (rp.TAMUNA(cohort=2, senders=2), ("federated",)),
    "CompressedScaffnew": (rp.CompressedScaffnew(senders=2), ("federated",)),
    "LoCoDL": (rp.LoCoDL(rp.randomizers.NaturalCompression()), ("federated",)),
    "EF21": (rp.EF21(2), ("federated",)),
    "Scaffold": (rp.Scaffold(3, cohort=2), ("federated",)),
    # With more local steps, or a cohort, it settles elsewhere.
    "FedAvg": (rp.FedAvg(1), ("federated",)),
    "RandPriLiCo": (rp.RandPriLiCo(), CONSTRAINED),
    "RandProxCP": (rp.RandProxCP(), WITHOUT_F),
    "ChambollePock": (rp.ChambollePock(), WITHOUT_F),
    "RandProxADMM": (rp.RandProxADMM(), ("two proxes",)),
    "ADMM": (rp.ADMM(), ("two proxes",)),
    "RandProxDY": (rp.RandProxDY(), WITHOUT_K),
    "DavisYin": (rp.DavisYin(), WITHOUT_K),
    "PDDY with SAGA": (rp.PDDY(gradient=SAGA(2)), WITH_SAMPLES),
    "RandProxSkip with SVRG": (rp.RandProxSkip(0.5, gradient=LooplessSVRG(2)), WITH_SAMPLES),
    "PD3O": (rp.PD3O(), ALL),
    "CondatVu": (rp.CondatVu(), ALL),
    "LiCoSGD": (rp.LiCoSGD(), CONSTRAINED),
    "PriLiCoSGD": (rp.PriLiCoSGD(), CONSTRAINED),
    "DESTROY": (rp.DESTROY([(0, 1), (1, 2)]), ("federated",)),
    "SDM": (rp.SDM(), ALL),
    "SDCA": (rp.SDCA(), RIDGE),
    "Kaczmarz": (rp.Kaczmarz(), ("projection on hyperplanes",)),
    "Dykstra": (rp.Dykstra(), ("projection on hyperplanes",)),
    "SPDHG": (rp.SPDHG(), WITHOUT_F),
    "CoordinatePrimalDual": (rp.CoordinatePrimalDual(), ALL),
    "ActivatedDouglasRachford": (rp.ActivatedDouglasRachford(), ALL),
}


def test_every_solver_is_listed():
    exported = {getattr(rp, name) for name in rp.__all__}
    solvers = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, rp.Solver)}
    # Averages converge as 1/t, too slowly for this tolerance; they have tests of their own.
    assert solvers - {rp.Solver, rp.Averaged} == {type(solver) for solver, _ in SOLVERS.values()}


def tier(number, position, count):
    """CI takes one problem for each solver, in turn. For every sixth solver it is quick."""
    if position != 2 * number % count:
        return [pytest.mark.exhaustive]
    return [pytest.mark.slow] if number % 6 else []


CASES = [
    pytest.param(name, problem, marks=tier(number, position, len(problems)))
    for number, (name, (_, problems)) in enumerate(SOLVERS.items())
    for position, problem in enumerate(problems)
]


def test_ci_meets_every_solver_and_every_problem():
    in_ci = [case.values for case in CASES if all(mark.name == "slow" for mark in case.marks)]
    assert tuple(map(set, zip(*in_ci, strict=True))) == (set(SOLVERS), set(PROBLEMS))


@pytest.mark.parametrize(("name", "problem"), CASES)
def test_reaches_the_known_answer(name, problem):
    assert_solves(SOLVERS[name][0], problem)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", SOLVERS)
def test_advance_is_apply(name):
    solver, (problem, *_) = SOLVERS[name]
    # A balance is a ratio of movements. Once they are tiny, it magnifies each path's own rounding.
    steps = {"Auto": 30, "Balanced": 60}.get(name, 150)
    assert_advance_is_apply(solver.bind(PROBLEMS[problem].build(B)), steps)
