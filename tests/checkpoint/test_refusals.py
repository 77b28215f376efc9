"""What cannot be trusted is refused with the reason, and nothing in the folder is lost."""

import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.checkpoint import _arrays, _folder
from randprox_jax.checkpoint._team import Team
from tests.checkpoint.cases import (
    SOLVER,
    A,
    B,
    assert_same_bits,
    files,
    fused_lasso,
    notes,
    saves,
    solve,
)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    for limit in (50, 101):
        solve(folder, max_steps=limit)
    return folder


@pytest.fixture
def folder(written, tmp_path):
    """One with two saves."""
    return shutil.copytree(written, tmp_path / "run")


def assert_refused(folder, reason, *task, **options):
    before = files(folder)
    with pytest.raises(rp.CheckpointError, match=reason):
        solve(folder, *task, **options)
    assert files(folder) == before


def with_terms(**terms):
    own = fused_lasso()
    return rp.Problem(**{"f": own.f, "g": own.g, "h": own.h, "K": own.K} | terms)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (lambda: fused_lasso(b=B[::-1]), "f differs"),
        (lambda: fused_lasso(fusion=0.31), "h differs"),
        (lambda: fused_lasso(b=B + 1e-9 * (np.arange(12) == 5)), "the numbers in problem.f"),
        (lambda: with_terms(g=fn.L2Norm(0.2)), "g differs"),
        (lambda: with_terms(K=-1.0 * rp.operators.Difference(4)), "K differs"),
        (lambda: with_terms(K=None), r"there Kx is float64\[3\].* here Kx is float64\[4\]"),
        (lambda: fused_lasso(np.float32(A), np.float32(B)), "there .*float64.* here .*float32"),
    ],
)
def test_another_problem(folder, problem, reason):
    assert_refused(folder, rf"another problem \({reason}", problem())


def test_data_in_a_closure_count_too(tmp_path):
    def problem(b):
        return with_terms(f=fn.Smooth(lambda x: ((A @ x - b) ** 2).sum() / 2, 100.0))

    # The same function, written in another way, is the same problem.
    solve(tmp_path, max_steps=50)
    assert_refused(tmp_path, r"another problem \(f differs", problem(B + 1e-4))
    with pytest.raises(rp.CheckpointError, match=r"belongs to another key \([^)]*\)\. "):
        solve(tmp_path, problem(B), key=None)


@pytest.mark.parametrize(
    ("solver", "reason"),
    [
        (rp.PDDY(), "solver is RandProxSkip there, and PDDY here"),
        (None, "solver is RandProxSkip there, and Auto here"),
        (rp.RandProxSkip(0.4, gamma=0.01), "solver.p is 0.3 there, and 0.4 here"),
        (rp.RandProxSkip(0.3), "solver.gamma is 0.01 there, and None here"),
        (rp.RandProxSkip(0.3, gradient=rp.gradients.SAGA(2)), "solver.gradient is Exact there"),
    ],
)
def test_another_solver(folder, solver, reason):
    assert_refused(folder, rf"another solver \({reason}", None, solver)


def test_another_key(folder):
    assert_refused(folder, "another key", key=jax.random.key(8))


def test_a_newer_format(folder):
    (saves(folder)[-1] / "checkpoint.json").write_text(json.dumps({"format": 2}))
    assert_refused(folder, "newer format 2.*Upgrade")


@pytest.mark.parametrize("harm", ["removed", "emptied", "truncated", "flipped"])
def test_damage_to_any_file(folder, harm):
    older, newest = saves(folder)
    for path, content in files(newest).items():
        middle = len(content) // 2
        if harm == "removed":
            path.unlink()
        elif harm == "flipped":
            path.write_bytes(
                content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
            )
        else:
            path.write_bytes(content[: middle if harm == "truncated" else 0])
        assert_refused(folder, f"{newest.name} is damaged.*after {older.name}, which is intact")
        path.write_bytes(content)
    assert len(files(newest)) >= 5


def test_following_the_advice_after_damage_gives_the_same_answer(folder):
    shutil.rmtree(saves(folder)[-1])
    assert_same_bits(solve(folder), solve())


def test_all_saves_damaged(folder):
    for save in saves(folder):
        shutil.rmtree(save / "arrays")
    assert_refused(folder, "arrays/.* is missing. No earlier save is intact")


def test_foreign_content(folder):
    assert_refused(saves(folder)[-1], "pass the folder around it")
    (folder / ".DS_Store").write_text("hidden files do not count")
    (folder / "thesis.tex").write_text("years of work")
    assert_refused(folder, "not a checkpoint folder: it holds thesis.tex")


def test_a_folder_in_use(folder):
    with _folder.Folder(rp.Checkpoint(folder), Team(is_alone=True)):
        assert_refused(folder, "Another run")


@pytest.mark.parametrize("place", ["file", "file/below"])
def test_a_folder_that_cannot_be_written_fails_before_any_work(tmp_path, place):
    class Unreached(rp.Solver):
        def bind(self, problem):
            raise AssertionError("The work began")

    (tmp_path / "file").write_text("in the way")
    with pytest.raises(rp.CheckpointError, match="Cannot write"):
        solve(tmp_path / place, None, Unreached())


@pytest.mark.parametrize("step", [(_arrays, "write"), (_folder, "seal")], ids=["arrays", "seal"])
def test_a_save_that_fails_halfway_costs_no_earlier_one(folder, monkeypatch, step):
    proper = getattr(*step)

    def fill_the_disk(*arguments):
        proper(*arguments)
        raise OSError("No space left on device")

    before = files(folder)
    with monkeypatch.context() as patch:
        patch.setattr(*step, fill_the_disk)
        with pytest.raises(rp.CheckpointError, match="No space left"):
            solve(rp.Checkpoint(folder, every=0, keep=1))
        # At the end, the answer is worth more than the error.
        with pytest.warns(UserWarning, match="its end was not saved.*No space left"):
            assert solve(folder).success
    assert before.items() <= files(folder).items()
    assert notes(folder)["steps"] == 101
    assert_same_bits(solve(folder), solve())
    assert sorted(folder.iterdir()) == saves(folder)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda w: jax.vmap(f)(w[None])])
def test_transformations(tmp_path, transform):
    def objective(fusion):
        return solve(tmp_path / "run", fused_lasso(fusion=fusion), SOLVER).objective

    with pytest.raises(ValueError, match="cannot be inside `jit`"):
        transform(objective)(np.array(0.3))
    assert not (tmp_path / "run").exists()


def test_bad_settings(tmp_path):
    with pytest.raises(TypeError, match="must be a path"):
        solve(True)
    assert rp.Checkpoint("C:/runs/12:30").path == Path("C:/runs/12:30")
    bucket = Path("gs://bucket/run")
    for path in ("", f"file://{tmp_path}", bucket, bucket.absolute(), str(bucket), Path("s3://b")):
        with pytest.raises(ValueError, match="needs a folder"):
            rp.Checkpoint(path)
    for setting in ({"every": -1}, {"every": np.nan}, {"every": "1"}, {"keep": 0}, {"keep": 1.5}):
        with pytest.raises(ValueError, match=f"{next(iter(setting))} must be"):
            rp.Checkpoint(tmp_path, **setting)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    with pytest.raises(ImportError, match=r"extra \[checkpoint\]"):
        solve(tmp_path)


def test_another_schedule_is_another_solver(tmp_path):
    def solver(rate):
        return rp.PDDY(gradient=rp.gradients.SGD(2, lambda step: rate ** (step / 100)))

    first = solver(0.5)
    solve(tmp_path, solver=first, max_steps=50)
    assert solve(tmp_path, solver=first, max_steps=100).stats.steps == 100
    with pytest.raises(rp.CheckpointError, match=r"another solver.*schedule"):
        solve(tmp_path, solver=solver(0.9), max_steps=150)
