"""The table and the figure of the measured rows. `python -m benchmarks.report` publishes them.

Each version of JAX that was measured has a JSON file, and gets a column of the table.
"""

import json
import re
import shutil
from pathlib import Path

from .harness import Figure

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "build" / "benchmarks"
_PAGE = ROOT / "docs" / "benchmarks.md"
_GENERATED = re.compile(r"(?<=<!-- measured -->\n).*(?=<!-- end of measured -->)", re.DOTALL)


def write(folder: Path) -> None:
    """Write table.md and benchmarks.png beside the JSON files."""
    runs = [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]
    (folder / "table.md").write_text("\n".join(_page(runs)) + "\n")
    _draw(runs[0], folder / "benchmarks.png")


def publish(folder: Path = RESULTS) -> None:
    """Put the table and the figure into the manual."""
    write(folder)
    table = (folder / "table.md").read_text()
    _PAGE.write_text(_GENERATED.sub(lambda _: table, _PAGE.read_text()))
    shutil.copy(folder / "benchmarks.png", _PAGE.with_suffix(".png"))


def _page(runs: list[dict]) -> list[str]:
    lines = [f"- {run['setting']['summary']}" for run in runs]
    versions = runs[0]["setting"]["versions"].items()
    lines += ["- " + ", ".join(f"{name} {number}" for name, number in versions if name != "jax")]
    for row, result in sorted(runs[0]["rows"].items()):
        title = result["title"]
        lines += ["", f"### {row}", "", f"{title[0].upper()}{title[1:]}.", ""]
        lines += [*_figure_table(row, runs), "", *_timing_table(result["timings"])]
    return lines


def _figure_table(row: str, runs: list[dict]) -> list[str]:
    columns = [{figure.name: figure for figure in _figures(run, row)} for run in runs]
    head = ["figure", "target", *(f"JAX {run['setting']['versions']['jax']}" for run in runs)]
    body = [
        [name, figure.target, *(_cell(column.get(name)) for column in columns)]
        for name, figure in columns[0].items()
    ]
    return _table(head, body)


def _timing_table(timings: dict[str, dict]) -> list[str]:
    head = ["contender", "median, s", "spread, s", "first call, s", "peak memory, MB"]
    cells = "{median:.3g}", "{fastest:.3g} to {slowest:.3g}", "{first:.3g}", "{peak_memory:.0f}"
    body = [[name, *(cell.format(**timing) for cell in cells)] for name, timing in timings.items()]
    return _table(head, body)


def _table(head: list[str], body: list[list[str]]) -> list[str]:
    return [f"| {' | '.join(cells)} |" for cells in (head, ["---"] * len(head), *body)]


def _cell(figure: Figure | None) -> str:
    if figure is None:
        return "not run"
    value = f"{figure.value:,.0f}" if figure.value >= 1000 else f"{figure.value:.3g}"
    return value if figure.is_met else f"**{value}, missed**"


def _figures(run: dict, row: str) -> list[Figure]:
    return [Figure(**figure) for figure in run["rows"].get(row, {}).get("figures", [])]


def _draw(run: dict, path: Path) -> None:
    """A bar for each target: the factor by which it is met or missed."""
    from matplotlib.figure import Figure as Canvas

    margins = {
        f"{row}: {figure.name}": figure.margin
        for row in sorted(run["rows"])
        for figure in _figures(run, row)
        if figure.target
    }
    canvas = Canvas(figsize=(11, 1.2 + 0.24 * len(margins)), layout="constrained")
    ax = canvas.subplots()
    colors = ["tab:blue" if margin >= 1 else "tab:red" for margin in margins.values()]
    ax.barh(list(margins), [margin - 1 for margin in margins.values()], left=1, color=colors)
    ax.axvline(1, color="black")
    ax.set(xscale="log", xlabel="times better than the target (red: missed)")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="y", labelsize=8)
    ax.margins(y=0.01)
    ax.invert_yaxis()
    canvas.suptitle(run["setting"]["summary"])
    canvas.savefig(path, dpi=100)


if __name__ == "__main__":
    publish()
