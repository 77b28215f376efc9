"""A linear SVM on sparse a9a, news20 and texts of 300 words, against liblinear."""

from functools import partial

from ..harness import Figure
from ._classification import KEYWORDS, fitted, ours, svm_gaps

TITLE = "linear SVM, objective within 1e-4"
GAP = 1e-4
# Ours and liblinear's: the loosest powers of ten at which the gap can be proved.
TOLERANCES = {"a9a": (1e-2, 1e-1), "news20": (1e-4, 1e-3), KEYWORDS: (1e-2, 1e-1)}


def liblinear(name, tolerance, tiny):
    from sklearn.svm import LinearSVC

    options = {"fit_intercept": False, "max_iter": 1_000_000, "random_state": 0}
    return fitted(LinearSVC(loss="hinge", tol=tolerance, **options), name, tiny)


CONTENDERS = {}
for name, (own, peer) in TOLERANCES.items():
    CONTENDERS[f"ours, {name}"] = partial(ours, "svm", name, own, l2=1.0)
    CONTENDERS[f"liblinear, {name}"] = partial(liblinear, name, peer)


def figures(seconds, answers):
    def figure(name):
        own, peer = f"ours, {name}", f"liblinear, {name}"
        gaps = svm_gaps(name, answers[own], answers[peer])
        assert max(gaps) < GAP, (name, gaps)
        ratio, most = seconds[own] / seconds[peer], 2 if name == "news20" else 1
        return Figure(f"{name}: time over liblinear's", ratio, at_most=most)

    return list(map(figure, TOLERANCES))
