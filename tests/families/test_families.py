"""A part of the families: no false `converged`, and no gradient that is finite and wrong."""

import numpy as np
import pytest

from tests.families.instances import FAMILIES
from tests.families.judging import judged, tally

IN_CI = {
    ("trend filter with an offset", np.float32),
    ("minimum-variance portfolio", np.float32),
    ("lasso with near copies", np.float64),
    ("rescaled QP", np.float32),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(
            name,
            dtype,
            marks=pytest.mark.slow if (name, dtype) in IN_CI else pytest.mark.exhaustive,
        )
        for name in FAMILIES
        for dtype in (np.float32, np.float64)
    ],
)
def test_a_family(name, dtype):
    outcomes = list(judged(name, dtype, range(20), FAMILIES[name].sizes[0]))
    counts = tally(outcomes)
    assert counts["false"] == counts["wrong"] == 0, outcomes
    assert counts["solved"] >= (19 if dtype == np.float32 else 20), outcomes
    # A degenerate vertex has a slope on each side, and no derivative.
    assert counts["compared"] >= 5 or name == "degenerate LP", outcomes


@pytest.mark.slow
def test_an_offset_does_not_hide_a_wrong_support_from_the_derivative():
    seeds = 1050, 1059, 1072, 1088
    counts = tally(judged("lasso with a column of years", np.float32, seeds, 400))
    assert (counts["compared"], counts["wrong"]) == (4, 0)


@pytest.mark.exhaustive
def test_a_kink_of_three_ulps_is_found_by_the_derivative():
    counts = tally(judged("trend filter with an offset", np.float32, [2081], 400))
    assert (counts["compared"], counts["wrong"]) == (1, 0)


@pytest.mark.exhaustive
def test_the_last_digits_of_x_do_not_stall_a_solve():
    seeds = 1011, 1028, 1054, 1057
    outcomes = judged("logistic regression on raw columns", np.float32, seeds, 8, False)
    assert tally(outcomes)["solved"] == 4
