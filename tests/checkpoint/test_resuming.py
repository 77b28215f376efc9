"""A checkpoint changes nothing in the answer, however often the solve stops and goes on."""

import dataclasses
import json

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import randprox_jax as rp
from randprox_jax.checkpoint._seal import seal
from tests.checkpoint.cases import A, assert_same_bits, files, fused_lasso, notes, saves, solve
from tests.problems import PROBLEMS, B
from tests.solvers.test_solver_list import SOLVERS

ELSEWHERE = np.full(4, 1e3)


@pytest.fixture(scope="module")
def plain():
    solution = solve()
    assert solution.success
    assert solution.stats.steps > 150
    return solution


def rewrite(folder, change):
    """Make the newest save look as if another version had written it."""
    save = saves(folder)[-1]
    (save / "checkpoint.json").write_text(json.dumps(change(notes(folder))))
    seal(save)


def test_saving_at_every_check_changes_no_bit(tmp_path, plain):
    assert_same_bits(solve(rp.Checkpoint(tmp_path, every=0, keep=3)), plain)
    # Of the checks, one is at the zero vector, and the others each left a save.
    last = plain.stats.checks - 1
    assert [own.name for own in sorted(tmp_path.iterdir())] == [
        f"save-{number:06d}" for number in (last - 2, last - 1, last)
    ]


def test_raising_the_limit_gives_the_uninterrupted_answer(tmp_path, plain):
    for limit in (0, 5, 77, 101):
        assert solve(str(tmp_path / "new" / "run"), max_steps=limit).stats.steps == limit
    assert_same_bits(solve(tmp_path / "new" / "run"), plain)


def test_it_goes_on_from_the_save_and_not_from_the_start(tmp_path, plain):
    solve(tmp_path, max_steps=101)
    assert_same_bits(solve(tmp_path, x0=ELSEWHERE), plain)
    assert 34 < solve(tmp_path, max_steps=0).stats.steps < plain.stats.steps


def test_a_finished_solve_is_returned_again_and_not_saved_again(tmp_path, plain):
    solve(tmp_path)
    before = files(tmp_path)
    assert_same_bits(solve(tmp_path), plain)
    assert files(tmp_path) == before


def test_a_tighter_tolerance_goes_on(tmp_path, plain):
    assert solve(tmp_path, rtol=1e-3).stats.steps < plain.stats.steps
    tight = solve(tmp_path)
    assert tight.success
    assert_same_bits(tight.state, plain.state)


def test_a_failed_solve_raises_and_keeps_its_progress(tmp_path):
    with pytest.raises(rp.SolveError, match="max_steps"):
        solve(tmp_path, max_steps=77, throw=True)
    assert notes(tmp_path)["steps"] == 77


def test_a_start_that_is_not_finite_is_not_saved(tmp_path, plain):
    assert solve(tmp_path, x0=ELSEWHERE * np.nan).result == rp.Result.nonfinite
    assert_same_bits(solve(tmp_path), plain)


def test_data_that_differ_by_rounding_are_the_same_problem(tmp_path, plain):
    solve(tmp_path, max_steps=77)
    rounded = solve(tmp_path, fused_lasso(np.nextafter(A, 2)))
    np.testing.assert_allclose(rounded.x, plain.x, atol=1e-12)


def test_orbax_alone_reads_the_point(tmp_path):
    solution = solve(tmp_path)
    arrays = ocp.PyTreeCheckpointer().restore(saves(tmp_path)[-1] / "arrays")
    stored = arrays["x"], arrays["u"], arrays["stats.steps"]
    assert_same_bits(stored, (solution.x, solution.u, solution.stats.steps))


def test_the_bar_shows_a_resumed_solve(tmp_path, plain, capsys):
    solve(tmp_path, max_steps=77)
    assert_same_bits(solve(tmp_path, progress=True), plain)
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert "100%" in last
    assert f"{plain.stats.steps:,} steps" in last


def test_a_bar_alone_changes_no_bit(plain, capsys):
    assert_same_bits(solve(progress=True), plain)
    assert f"{plain.stats.steps:,} steps" in capsys.readouterr().err


def test_a_state_in_another_form_gives_way_to_the_point(tmp_path, plain):
    def renamed(old):
        arrays = {name.replace("state.", "state.old_"): own for name, own in old["arrays"].items()}
        return old | {"arrays": arrays, "version": "0.0.1"}

    first = solve(tmp_path, max_steps=101)
    rewrite(tmp_path, renamed)
    with pytest.warns(UserWarning, match="version 0.0.1.* at step 101") as caught:
        there = solve(tmp_path, max_steps=101)
    assert caught[0].filename.endswith("cases.py")
    assert_same_bits((there.state.x, there.state.u), (first.x, first.u))
    assert there.stats.steps == 101
    assert there.stats.prox_evaluations == first.stats.prox_evaluations
    with pytest.warns(UserWarning, match="another form"):
        end = solve(tmp_path)
    assert end.success
    np.testing.assert_allclose(end.x, plain.x, atol=1e-6)


def test_another_version_with_the_same_state_goes_on_silently(tmp_path, plain, recwarn):
    solve(tmp_path, max_steps=101)
    rewrite(tmp_path, lambda old: old | {"version": "0.0.1"})
    end = solve(tmp_path)
    assert end.stats.steps == plain.stats.steps
    np.testing.assert_allclose(end.x, plain.x, atol=1e-12)
    assert not [own for own in recwarn if own.category is UserWarning]


@pytest.mark.slow
def test_the_history_can_be_turned_on_or_off(tmp_path, plain):
    solve(tmp_path, max_steps=77)
    assert solve(tmp_path, max_steps=140, history=False).history is None
    end = solve(tmp_path)
    assert_same_bits(*(dataclasses.replace(own, history=None) for own in (end, plain)))
    steps = np.asarray(end.history.steps)
    assert 77 < steps[0] < 140
    assert (np.diff(steps) >= 0).all()
    assert_same_bits(*(jax.tree.map(lambda a: a.ravel()[-1], own.history) for own in (end, plain)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("PDDY with SAGA", "fused lasso"),
        ("PriLiCoSGD", "constrained least squares"),
    ],
)
def test_other_kinds_of_state_come_back_bit_for_bit(tmp_path, name, problem):
    task = PROBLEMS[problem].build(B), SOLVERS[name][0]
    plain = solve(None, *task)
    solve(tmp_path, *task, max_steps=int(plain.stats.steps) - 1)
    assert_same_bits(solve(tmp_path, *task), plain)


@pytest.mark.slow
def test_merged_terms_belong_to_the_problem_as_it_was_stated(tmp_path):
    h, K = tuple(rp.functions.L1Norm(0.1) for _ in A), tuple(row[None] for row in A)
    task = rp.Problem(f=rp.functions.SquaredNorm(center=3 * A[0]), h=h, K=K), None
    solve(tmp_path, *task, key=None, max_steps=15)
    assert len(notes(tmp_path)["owner"]["spaces"]) == 1 + len(A)
    assert_same_bits(solve(tmp_path, *task, key=None), solve(None, *task, key=None))


@pytest.mark.slow
def test_inside_a_transformation_the_loop_itself_feeds_the_bar(capsys):
    batch = jax.vmap(lambda fusion: solve(None, fused_lasso(fusion=fusion), progress=True))
    slowest = batch(np.array([0.03, 0.3])).stats.steps.max()
    jax.effects_barrier()
    assert f"{slowest:,} steps" in capsys.readouterr().err


def test_a_path_may_look_like_a_pattern(tmp_path, plain):
    solve(tmp_path / "p=[0.1]" / "run", max_steps=101)
    assert_same_bits(solve(tmp_path / "p=[0.1]" / "run"), plain)
    (tmp_path / "p=[0.1]").rename(tmp_path / "moved")
    assert_same_bits(solve(tmp_path / "moved" / "run"), plain)
    with pytest.raises(rp.CheckpointError, match="backslash"):
        solve(tmp_path / "runs\\first")
