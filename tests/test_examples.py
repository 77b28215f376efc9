"""The training examples reach what they promise."""

import runpy
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.optimized]


def run(name):
    result = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))["main"]()
    print(result)
    return result


@pytest.mark.exhaustive
def test_learned_tv_weights_beat_every_uniform_weight_on_held_out_patches():
    before, uniform, after = run("learn_tv_weights").values()
    assert before + 3 < uniform < after


@pytest.mark.exhaustive
def test_tuned_lasso_weights_beat_a_grid_search_of_the_same_cost():
    result = run("tune_lasso_weights")
    for descent, grid in zip(result["descent"], result["grid search"], strict=True):
        assert descent < grid


def test_the_network_learns_within_its_constraint_with_few_projections():
    accuracy, norm, free_norm, share = run("constrained_network").values()
    assert accuracy > 0.85
    assert norm == pytest.approx(1, abs=0.01)
    assert free_norm > 2
    # Four standard deviations of the share of heads in 2000 tosses.
    assert share == pytest.approx(0.1, abs=0.027)


@pytest.mark.exhaustive
def test_a_control_cost_is_learned_by_imitation():
    before, after = run("learn_control_cost")
    assert after < 0.05 < 0.5 < before


@pytest.mark.exhaustive
def test_costs_learned_through_a_smoothed_linear_program_predict_new_paths():
    before, after = run("learn_shortest_paths")
    assert before < 0.3 < 0.9 < after
