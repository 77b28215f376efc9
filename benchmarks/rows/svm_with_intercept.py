"""A linear SVM whose intercept is not penalized, against scikit-learn's `SVC`."""

from functools import partial

from ..harness import Figure
from ._classification import fitted, ours, svm_gaps

TITLE = "linear SVM with a true intercept, objective within 1e-4"
GAP, PEER_GAP = 1e-4, 1e-2
# Ours is the loosest power of ten that reaches the gap. SVC gets the one that liblinear needs.
# With that it stops short of the gap, so the speedups are lower bounds.
TOLERANCES = {"a9a": (1e-2, 1e-1), "news20": (1e-4, 1e-3)}
ONCE = ("SVC, a9a", "SVC, news20")


def svc(name, tolerance, tiny):
    from sklearn.svm import SVC

    return fitted(SVC(kernel="linear", tol=tolerance, cache_size=1000), name, tiny)


CONTENDERS = {}
for name, (own, peer) in TOLERANCES.items():
    CONTENDERS[f"ours, {name}"] = partial(ours, "svm", name, own, l2=1.0, intercept=True)
    CONTENDERS[f"SVC, {name}"] = partial(svc, name, peer)


def figures(seconds, answers):
    results = []
    for name in TOLERANCES:
        own, peer = f"ours, {name}", f"SVC, {name}"
        gap, peer_gap = svm_gaps(name, answers[own], answers[peer])
        assert gap < GAP, (name, gap)
        assert peer_gap < PEER_GAP, (name, peer_gap)
        results += [
            Figure(f"{name}: speedup over SVC", seconds[peer] / seconds[own], at_least=10),
            Figure(f"{name}: the gap at which SVC stops", peer_gap),
        ]
    return results
