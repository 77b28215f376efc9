"""Bad input, output files and the life of the process."""

import importlib.metadata
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from randprox_jax.cli import _solving
from randprox_jax.cli._arguments import key_of
from randprox_jax.io import _memory
from tests.cli.files import FILES

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("command", ["", "fit", "solve", "verify", "demo"])
def test_help(command, run):
    code, out, _ = run(f"{command} --help")
    assert code == 0
    assert out.startswith(f"usage: randprox-jax {command}")


def test_version(run):
    assert run("--version").out.split()[1] == importlib.metadata.version("randprox-jax") + ","


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit .", "Is a directory"),
        ("fit sold.csv", "sold.csv, line 2: The labels in column 'price' must be numbers"),
        ("fit sold.csv --json", "use --model logistic or --model svm"),
        ("fit sold.csv --label age", "with --ignore"),
        ("fit houses.csv --model svm", "30 classes"),
        ("fit shop.mps", "Use randprox-jax solve"),
        ("solve sold.txt", "Use randprox-jax fit"),
        ("fit houses.csv --l1 nan", "--l1: expected a finite number"),
        ("fit houses.csv --seed 1e30", "--seed: expected"),
        ("fit houses.csv --l2 1", "takes --l1, but no --l2"),
        ("fit houses.csv --positive 1", "--positive needs --model logistic"),
        ("fit houses.csv --separator ;;", "--separator must be one character"),
        ("fit houses.csv --solver proxskp", "try ProxSkip"),
        ("fit houses.csv --solver Kaczmarz", "Kaczmarz needs"),
        ("fit houses.csv --probability 0.5", "Auto takes no --probability"),
        ("fit houses.csv --batch-size 2", "needs --gradient"),
        ("fit houses.csv -o houses.csv", "is the input file"),
        ("fit houses.csv -o link", "is the input file"),
        ("fit houses.csv -o hard", "is the input file"),
        ("fit houses.csv -o absent/model.json", "absent/model.json: Cannot write it"),
        ("fit houses.csv -o .", "is a folder"),
        ("fit houses.csv -o -", "--json"),
        ("verify --solver Auto", "no theorem"),
        ("verify --model svm", "--model needs a file"),
        ("verify -o a.png --plot a.png", "the other output file"),
        ("verify --plot a.doc", "must end in"),
        ("demo --plot absent/a.png", "Cannot write it"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(line, words, run, folder, monkeypatch):
    monkeypatch.setattr(_solving, "solve", lambda *_, **__: pytest.fail("the solve began"))
    (folder / "link").symlink_to("houses.csv")
    (folder / "hard").hardlink_to("houses.csv")
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err
    assert {path.name for path in folder.iterdir()} == {*FILES, "link", "hard"}
    assert (folder / "houses.csv").read_text() == FILES["houses.csv"]


def test_a_file_that_can_be_fitted_may_be_too_large_to_verify(run, folder, monkeypatch):
    monkeypatch.setattr(_memory, "memory_size", lambda: 1e9)
    (folder / "wide").write_text("1 1000000:1\n")
    code, _, err = run("verify wide")
    assert code == 2
    assert "wide: A check of this size would need about 4.0 GB" in err


def test_a_missing_extra_gets_one_line(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    code, _, err = run("solve shop.mps")
    assert (code, err.count("\n")) == (2, 1)
    assert "[data]" in err


@pytest.mark.slow
def test_notes_stay_off_standard_output(run, folder):
    (folder / "titled.mps").write_text("My shop\n" + FILES["shop.mps"])
    ended = run("solve titled.mps --json")
    assert ended.json["notes"] == ["Skipped as a title: line 1."]
    assert ended.err == "randprox-jax: note: titled.mps: Skipped as a title: line 1.\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "code"), [(OSError(28, "No space left on device"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_keeps_the_old_file_and_the_result(fault, code, run, folder, monkeypatch):
    def fail(_):
        raise fault

    (folder / "old.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    ended = run("solve shop.mps --json -o old.json")
    assert (ended.code, ended.json["result"]) == (code, "converged")
    assert (folder / "old.json").read_text() == "old"
    assert {path.name for path in folder.iterdir()} == {*FILES, "old.json"}


def test_replacing_a_file_keeps_its_link_and_its_mode(run, folder):
    (private := folder / "private.json").touch(0o600)
    (folder / "link").symlink_to(private)
    assert run("solve shop.mps --json -o link").out == private.read_text()
    assert (folder / "link").is_symlink()
    assert stat.S_IMODE(private.stat().st_mode) == 0o600


# `python -m randprox_jax`, also where a shell has started the tests with Ctrl-C ignored.
LAUNCH = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("randprox_jax", run_name="__main__")
"""


def start(line, cache):
    own = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    return subprocess.Popen(
        [sys.executable, "-c", LAUNCH, *line.split()],
        env=own | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(cache)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


@pytest.mark.slow
def test_a_closed_pipe_is_quiet_and_the_cache_is_filled(folder):
    with start("fit houses.csv --solver PDDY -o model.json", folder / "cache") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)
    assert '"converged"' in (folder / "model.json").read_text()
    assert any((folder / "cache" / "randprox-jax").iterdir())


@pytest.mark.slow
def test_ctrl_c_ends_a_solve_that_has_no_cache(folder):
    line = "fit houses.csv --solver PDDY --rtol 0 --max-steps 1e15 --progress -o model.json"
    with start(line, cache=folder / "houses.csv") as process:
        try:
            shown = b""
            while b"steps" not in shown and (more := process.stderr.read1()):
                shown += more
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, out) == (-signal.SIGINT, b"")
    assert b"Traceback" not in shown + err
    assert b"Warning" not in shown + err
    assert {path.name for path in folder.iterdir()} == set(FILES)


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_a_seed_gives_the_key_that_jax_gives(seed):
    assert key_of(seed) == jax.random.key(seed)
