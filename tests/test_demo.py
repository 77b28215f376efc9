"""The demo, as a user runs it."""

import re
import sys

import pytest

from randprox_jax.cli import main


@pytest.mark.exhaustive
def test_the_demo_shows_skipping_to_save_proxes(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    output = capsys.readouterr().out

    def row(name):
        cells = re.search(rf"^{name} +(\S+) +(\S+)$", output, re.MULTILINE).groups()
        return [float(cell.replace(",", "")) for cell in cells]

    always, skipping = row("prox evaluations")
    assert skipping < always / 3
    assert row("objective")[0] == pytest.approx(row("objective")[1], rel=1e-6)
    assert "Verdict: holds" in output
    assert "1,024 seeds" in output
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.exhaustive
def test_the_demo_needs_no_extra(tmp_path, capsys, monkeypatch):
    for extra in ("matplotlib", "sklearn", "highspy", "orbax"):
        for name in [extra, *(name for name in sys.modules if name.startswith(f"{extra}."))]:
            monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert "With Matplotlib installed" in output
    assert "Verdict: holds" in output
    assert list(tmp_path.iterdir()) == []
