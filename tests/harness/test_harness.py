"""The benchmarks report failures as failures, and say where each figure is from."""

import types

import pytest

from benchmarks import report, results
from benchmarks.comparison import Calls, compare, compare_first_calls, comparisons_of
from benchmarks.harness import Figure, Outcome, measure

ROW = "tests.harness.row"
WIN = Outcome(
    figures=[Figure("speedup", 4.0, at_least=123)],
    comparisons=[compare("", "ours", [9, 1, 1], {"peer": [3, 4, 4]})],
)


def keep(folder, row, outcome, code="new", jax="0.10.2"):
    started = {"old": "2001", "new": "2002"}[code]
    setting = {"started": started, "code": code, "summary": "a CPU", "repeats": "2"}
    results.keep(folder, row, row, setting | {"versions": {"jax": jax}}, outcome)
    return results.load(folder)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("errs", "wrong answer"),
        ("raises", "peer crashed: ValueError: no license"),
        ("dies", "peer crashed with exit code 3"),
        ("hangs", "peer timed out after 0.5 s"),
    ],
)
def test_a_failure_replaces_a_win(fault, words, monkeypatch, tmp_path):
    monkeypatch.setenv("FAULT", fault)
    outcome = measure(ROW, repeats=1, tiny=False, timeout=0.5 if fault == "hangs" else 60)
    assert outcome.failure.startswith(words)
    assert (outcome.timings, outcome.figures, outcome.comparisons) == ({}, [], [])

    assert "0.25" in report.blocks(keep(tmp_path, "row", WIN))["peers"]
    rows = keep(tmp_path, "row", outcome)
    kind, blocks = words.partition(":")[0], report.blocks(rows)
    assert all(f"**{kind}**" in blocks[name] for name in ("peers", "rows"))
    assert "0.25" not in blocks["peers"]
    assert [(bar.comparison, bar.failure) for bar in report.bars(rows)] == [(None, kind)]


def test_a_budget_ends_the_repeats_after_a_warm_call(monkeypatch):
    monkeypatch.setenv("FAULT", "none")
    outcome = measure(ROW, repeats=4, tiny=False, budget=0.01)
    peer, (comparison,) = outcome.timings["peer"], outcome.comparisons
    assert outcome.failure is None
    assert peer.first != peer.fastest == peer.slowest
    assert comparison.warm == outcome.timings["ours"].median / peer.median


def test_the_peer_is_the_fastest_when_warm():
    found = compare("", "ours", [30, 1, 2, 6], {"slow": [1, 9, 9], "fast": [10, 2, 4, 5]})
    assert (found.peer, found.warm, found.spread, found.first) == ("fast", 0.5, (0.2, 3), 3)


def test_a_first_call_is_never_shown_as_warm():
    found = compare_first_calls("", "ours", [5, 6, 9], {"peer": [1, 2, 3]})
    assert (found.warm, found.spread, found.first) == (None, None, 3)


def test_contenders_meet_on_the_same_problem():
    calls = {"ours, a": [1, 1], "ours, b": [1, 6], "peer, a": [1, 2], "peer, b": [1, 3]}
    found = comparisons_of(types.SimpleNamespace(), calls, dict.fromkeys(calls))
    assert [(own.peer, own.warm) for own in found] == [("peer, a", 0.5), ("peer, b", 2)]

    seconds = {"ours": (1, 6), "peer": (2, 3)}
    answers = {
        name: {case: (None, Calls([1, own])) for case, own in zip("ab", both, strict=True)}
        for name, both in seconds.items()
    }
    found = comparisons_of(types.SimpleNamespace(), seconds, answers)
    assert [(own.case, own.warm) for own in found] == [("a", 0.5), ("b", 2)]


def test_publishing_a_row_keeps_the_others_with_their_run(tmp_path):
    for row in ("kept", "renewed"):
        keep(tmp_path, row, WIN, code="old")
    keep(tmp_path, "renewed", WIN, code="old", jax="0.12.1")
    loss = Outcome(comparisons=[compare("", "ours", [8, 6, 6], {"peer": [2, 2, 2]})])
    keep(tmp_path, "renewed", loss)
    page = tmp_path / "page.md"
    marks = [f"<!-- measured: {name} -->\n<!-- end of measured -->\n" for name in report.blocks({})]
    page.write_text("".join(marks))
    report.publish(tmp_path, tmp_path)

    text = page.read_text()
    assert "(#kept) |  | peer | 0.25 | 0.25 to 0.25 | 3 | 2 |" in text
    assert "(#renewed) |  | peer | 3 | 3 to 3 | 4 | 1 |" in text
    assert "| 1 | 2002 | new |" in text
    assert "| 2 | 2001 | old |" in text
    assert "0.12.1" not in text
    assert "123" not in text
    assert (tmp_path / "benchmarks.png").exists()


def test_a_table_from_one_run_has_no_column_for_it(tmp_path):
    keep(tmp_path, "one", WIN)
    table = report.blocks(keep(tmp_path, "other", WIN))["peers"]
    assert "| spread | first call |\n" in table
    assert "(#one) |  | peer | 0.25 | 0.25 to 0.25 | 3 |\n" in table


def test_the_manual_shows_the_stored_results():
    rows = results.load(results.PUBLISHED)
    for page in (report.ROOT / "docs").glob("*.md"):
        assert report.filled(page.read_text(), rows) == page.read_text()
