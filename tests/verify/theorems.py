"""An instance of every one-step theorem that the library states."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import randprox_jax as rp
from randprox_jax import functions as fn, verify
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from randprox_jax.randomizers import (
    Bernoulli,
    Importance,
    Independent,
    Minibatch,
    NaturalCompression,
    RandK,
)
from tests.verify import printed
from tests.verify.bounds import SEEDS, STEPS
from tests.verify.instances import (
    FEASIBLE,
    FLAT,
    NEARLY_TIGHT,
    POINTS,
    REDUNDANT,
    TALL,
    TIGHT,
    WEIGHTS,
    WIDE,
    A,
    B,
    constrained,
    federated,
    lasso,
    nonsmooth,
    smooth,
    square,
    sum_of,
    without_g,
)


class Theorem(NamedTuple):
    """`build` gives a problem, a solver and any keywords; the statement must hold `mark`."""

    name: str
    words: str
    mark: str
    build: Callable
    verdict: str = "holds"

    def check(self):
        problem, solver, *own = self.build()
        options = dict(*own, key=jax.random.key(0), seeds=SEEDS, steps=STEPS)
        report = verify.check(problem, solver, **options)
        assert self.mark in report.statement, report
        return report


def _all_smooth(g):
    return rp.Problem(fn.LeastSquares(A, B), g, fn.Huber(0.5), TALL)


def _ridge(h, K=None, f=None):
    return rp.Problem(f, fn.SquaredNorm(0.5, FEASIBLE), h, K)


def _projection(h, K):
    return rp.Problem(fn.SquaredNorm(1.0, POINTS[1]), h=h, K=K)


def _cut(problem, multiple):
    return problem, printed.half_step(problem, multiple)


def _long(method):
    return nonsmooth(), method(gamma=1.9 / np.linalg.norm(FLAT, 2) ** 2)


def _activated(problem, *arguments, **options):
    return problem, rp.ActivatedDouglasRachford(*arguments, gamma=0.5, **options)


def _medians():
    return sum_of(lambda center: fn.Translated(fn.L2Norm(), center), POINTS, g=fn.L1Norm(0.1))


def _sampled_clients(count):
    shares = A.reshape(count, -1, 4), B.reshape(count, -1)
    return rp.models.federated_learning(lambda *own: fn.LeastSquares(*own) + square(2.0), *shares)


def _tight(instances):
    return [Theorem(name, f"{t.words} (tight)", "Linear", t.build) for name, t in instances.items()]


_UNEVEN, _SOME = np.array([0.1, 0.3, 0.2, 0.15, 0.25]), np.array([0.2, 0.5, 0.3])
_BY_NORM = np.linalg.norm(WIDE, axis=1) / np.linalg.norm(WIDE, axis=1).sum()
_DISJOINT = np.array([[1.0, 0, 0, 0], [0, 2, 0, 0], [0, -1, 0, 0], [0, 0, 0, 0.5]])

# fmt: off
PAPERS = {
    "RandProx (Condat and Richtárik)": [
        Theorem("Theorem 1", "smooth h, 2 of 5 blocks", "Theorem 1)",
                lambda: (smooth(), rp.RandProx(Minibatch(2)))),
        Theorem("Theorem 1, compressed", "smooth h, natural compression", "Theorem 1)",
                lambda: (_ridge(fn.Huber(0.5), WIDE), rp.RandProx(NaturalCompression())),
                "undecided"),
        Theorem("Theorem 1, steps by block", "smooth h, importance sampling", "Theorem 1)",
                lambda: (smooth(), rp.RandProx(Importance(_UNEVEN)))),
        Theorem("Theorem 2", "no g, full row rank, blocks drawn independently", "Theorem 2",
                lambda: (without_g(), rp.RandProx(Independent(_SOME)))),
        Theorem("Theorem 3", "lasso, RandProxFB", "Theorem 2",
                lambda: (lasso(), rp.RandProxFB(Bernoulli(0.3)))),
        Theorem("Theorem 4", "redundant equations, RandProxLC with importance", "Theorem 4",
                lambda: (constrained(), rp.RandProxLC(Importance()))),
        Theorem("Theorem 5", "three smooth terms, RandProxMinibatch(2)", "Theorem 1)",
                lambda: (sum_of(fn.SquaredNorm, WEIGHTS, POINTS, g=square()),
                         rp.RandProxMinibatch(2))),
        Theorem("Theorem 6", "redundant equations, RandPriLiCo", "Theorem 4",
                lambda: (constrained(), rp.RandPriLiCo(Bernoulli(0.4)))),
        Theorem("Theorem 7", "no f, RandProxCP", "Theorem 1)",
                lambda: (_ridge(fn.Huber(0.5), TALL), rp.RandProxCP(Bernoulli(0.4)))),
        Theorem("Theorem 8", "no f, no K, RandProxADMM", "Theorem 1)",
                lambda: (_ridge(fn.Huber(0.5)), rp.RandProxADMM(RandK(2)))),
        Theorem("Theorem 9", "no K, RandProxDY", "Theorem 1)",
                lambda: (_ridge(fn.Huber(0.5), f=fn.LeastSquares(FLAT, B)), rp.RandProxDY())),
        Theorem("Theorem 10", "three clients, RandProxFL with rand-2", "Linear",
                lambda: (federated(), rp.RandProxFL(RandK(2)))),
        Theorem("Theorem 11", "nothing strongly convex, Bernoulli", "Theorems 11",
                lambda: (nonsmooth(), rp.RandProx(Bernoulli(0.3)))),
        Theorem("Theorem 12", "smooth h only, one block", "Theorems 11",
                lambda: (rp.Problem(fn.LeastSquares(FLAT, B), h=fn.Huber(0.5), K=TALL),
                         rp.RandProx(Minibatch(1)))),
        Theorem("Point-SAGA", "three strongly convex terms", "Point-SAGA",
                lambda: (sum_of(fn.SquaredNorm, WEIGHTS, POINTS), rp.PointSAGA())),
        Theorem("Theorem 1 with an estimator", "smooth h, one block, SAGA", "Theorem 1)",
                lambda: (smooth(), rp.RandProx(Minibatch(1), SAGA()))),
        Theorem("Theorem 11 with an estimator", "Bernoulli, loopless SVRG", "Theorems 11",
                lambda: (nonsmooth(), rp.RandProx(Bernoulli(0.3), LooplessSVRG(2)))),
        *_tight(TIGHT),
    ],
    "Dualize, Split, Randomize (Salim, Condat, Mishchenko and Richtárik)": [
        Theorem("Theorem 4.1", "PDDY at gamma = 1.9 / L", "No linear", lambda: _long(rp.PDDY)),
        Theorem("Theorem 4.1", "PD3O at gamma = 1.9 / L", "No linear", lambda: _long(rp.PD3O)),
        Theorem("Theorem 5.1", "PD3O, SAGA", "5.1",
                lambda: (nonsmooth(), rp.PD3O(SAGA()))),
        Theorem("Theorem 5.1 with noise", "PD3O, SGD", "noise floor",
                lambda: (nonsmooth(), rp.PD3O(SGD(2)))),
        Theorem("Theorem 5.2", "PDDY, SAGA", "5.2", lambda: _cut(nonsmooth(), 8)),
        Theorem("Theorem 6.1", "LiCoSGD as PD3O, SAGA", "5.1",
                lambda: (constrained(FLAT), rp.PD3O(SAGA()))),
        Theorem("Theorem 6.2", "LiCoSGD as PD3O, loopless SVRG", "6.2",
                lambda: (constrained(), rp.PD3O(LooplessSVRG()))),
        Theorem("Theorem 6.2, in RandProx's Psi", "PriLiCoSGD, SAGA", "Theorem 4",
                lambda: (constrained(), rp.PriLiCoSGD(gradient=SAGA(2)))),
        Theorem("Theorem B.1", "PD3O, smooth g and h, SAGA", "B.1",
                lambda: (_all_smooth(fn.Huber(1.0)), rp.PD3O(SAGA()))),
        Theorem("Theorem B.2", "PDDY, strongly convex g, smooth h, SAGA", "B.2",
                lambda: _cut(_all_smooth(square(2.0)), 6)),
        Theorem("Theorem C.1, in RandProx's Psi", "DESTROY on a path", "Theorem 4",
                lambda: (federated(), rp.DESTROY([(0, 1), (1, 2)]))),
        Theorem("Condat-Vu, form 1", "exact gradient", "Condat",
                lambda: (nonsmooth(), rp.CondatVu())),
        Theorem("Condat-Vu, form 2", "SAGA", "Condat",
                lambda: (nonsmooth(), rp.CondatVu(SAGA(), form=2))),
        *_tight(NEARLY_TIGHT),
    ],
    "Stochastic decoupling (Mishchenko and Richtárik)": [
        Theorem("Theorem 1", "nothing strongly convex, SAGA", "Theorem 1",
                lambda: (nonsmooth(), rp.SDM(gradient=SAGA()))),
        Theorem("Corollary 1", "the same with SGD", "Corollary 1",
                lambda: (nonsmooth(), rp.SDM(gradient=SGD()))),
        Theorem("Theorem 2", "decreasing steps, loopless SVRG", "Theorem 2",
                lambda: (nonsmooth(A), rp.SDM(gradient=LooplessSVRG(), decreasing=True))),
        Theorem("Theorem 3", "decreasing steps, SGD", "Theorem 3",
                lambda: (nonsmooth(A), rp.SDM(gradient=SGD(), decreasing=True))),
        Theorem("Theorem 4", "no g, full row rank", "Theorem 4",
                lambda: (without_g(), rp.SDM())),
        Theorem("Theorem 5", "redundant equations, no table", "Theorem 5",
                lambda: (constrained(), rp.SDM(multipliers=False))),
        Theorem("Corollary 2", "SAGA, p proportional to the norms of the rows", "Theorem 4",
                lambda: (without_g(), rp.SDM(Importance(_BY_NORM), SAGA()))),
        Theorem("Theorem 6, corrected", "smooth h, uneven p", "Theorem 6",
                lambda: (smooth(), rp.SDM(Importance(_UNEVEN)))),
        Theorem("Theorem 6, corrected", "two quadratics, p = (0.1, 0.9)", "Theorem 6",
                lambda: printed.sdm_theorem_6()[:2]),
        Theorem("Theorem 6, as printed", "the same", "own", printed.sdm_theorem_6, "violated"),
        Theorem("Corollary 3", "smooth h, uniform p, SAGA", "Theorem 6",
                lambda: (smooth(), rp.SDM(gradient=SAGA()))),
        Theorem("Theorem 7, by the rate it lends", "SDCA, smooth losses", "Theorem 6",
                lambda: (_projection(fn.Huber(0.5), TALL), rp.SDCA())),
        Theorem("Theorem 8, by the rate it lends", "SPDHG, smooth losses", "Theorem 1)",
                lambda: (_ridge(fn.Huber(0.5), TALL), rp.SPDHG())),
        Theorem("Kaczmarz", "redundant equations, no objective", "Kaczmarz",
                lambda: (rp.Problem(h=fn.Point(REDUNDANT @ FEASIBLE), K=REDUNDANT), rp.Kaczmarz())),
    ],
    "Coordinate primal-dual descent (Fercoq and Bianchi)": [
        Theorem("Lemma 3, for Theorem 1", "Algorithm 1", "Lemma 3",
                lambda: (nonsmooth(), rp.CoordinatePrimalDual(1))),
        Theorem("Lemma 3, for Theorem 2", "Algorithm 2", "Lemma 3",
                lambda: (nonsmooth(), rp.CoordinatePrimalDual(2))),
        Theorem("Lemma 3", "Algorithm 3", "Lemma 3",
                lambda: (rp.Problem(fn.LeastSquares(FLAT, B), h=fn.L1Norm(0.2), K=_DISJOINT),
                         rp.CoordinatePrimalDual(3))),
        Theorem("Theorem 4, corrected", "smooth h, Algorithm 1", "Theorem 4",
                lambda: (smooth(), rp.CoordinatePrimalDual(1))),
        Theorem("Theorem 4, corrected", "one coordinate, large moduli", "Theorem 4",
                lambda: printed.coordinate_theorem_4()[:2]),
        Theorem("Theorem 4, as printed", "the same", "own",
                printed.coordinate_theorem_4, "violated"),
    ],
    "Randomly activated methods (Combettes and Madariaga)": [
        Theorem("Theorem 3, Proposition 6", "Framework 1", "Theorem 3",
                lambda: _activated(nonsmooth(), 1)),
        Theorem("Theorem 3, Proposition 8", "Framework 2, Example 10", "Theorem 3",
                lambda: _activated(nonsmooth(), 2)),
        Theorem("Theorem 3, Proposition 8", "Framework 2, Example 11", "Theorem 3",
                lambda: _activated(_medians(), 2)),
        Theorem("Theorem 3, Proposition 8", "Framework 2, Example 12", "Theorem 3",
                lambda: _activated(_medians(), 2, coupling="mean")),
        Theorem("Theorem 3, Proposition 9", "Framework 3, two blocks a step", "Theorem 3",
                lambda: _activated(nonsmooth(), 3, size=2)),
    ],
    "Federated methods (Condat and others; Richtárik, Sokolov and Fatkhullin)": [
        Theorem("TAMUNA", "three clients, a cohort of two", "Malinovsky",
                lambda: (federated(), rp.TAMUNA(cohort=2, senders=2))),
        Theorem("CompressedScaffnew", "three clients, two senders", "Agarsky",
                lambda: (federated(), rp.CompressedScaffnew(0.3, senders=2))),
        Theorem("CompressedScaffnew with an estimator", "two clients, SAGA", "estimated",
                lambda: (_sampled_clients(2), rp.CompressedScaffnew(senders=2, gradient=SAGA()))),
        Theorem("TAMUNA with noise", "three clients, a cohort of two, SGD", "noise floor",
                lambda: (_sampled_clients(3), rp.TAMUNA(cohort=2, senders=2, gradient=SGD()))),
        Theorem("LoCoDL", "three clients, rand-1", "Maranjyan",
                lambda: (federated(), rp.LoCoDL(RandK(1)))),
        Theorem("LoCoDL with an estimator", "two clients, rand-3, loopless SVRG", "estimated",
                lambda: (_sampled_clients(2), rp.LoCoDL(RandK(3), gradient=LooplessSVRG()))),
        Theorem("EF21", "three clients, top-1", "Fatkhullin", lambda: (federated(), rp.EF21(1))),
    ],
}
# fmt: on
