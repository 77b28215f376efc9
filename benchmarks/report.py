"""The tables of the measured rows. `python -m benchmarks.report` rewrites them in the manual."""

import re
from pathlib import Path

from . import chart
from .comparison import OURS, Comparison
from .results import PUBLISHED, jax_of, load

ROOT = Path(__file__).parents[1]
# This row compares our random methods with our deterministic ones, and has a page of its own.
RANDOMIZATION = "randomization"
_BLOCK = re.compile(r"(<!-- measured: (\w+) -->\n).*?(<!-- end of measured -->)", re.DOTALL)


def write(folder: Path) -> None:
    """Write table.md and benchmarks.png beside the JSON files."""
    rows = load(folder)
    (folder / "table.md").write_text("\n".join(blocks(rows).values()))
    chart.draw(bars(rows), folder / "benchmarks.png")


def publish(folder: Path = PUBLISHED, manual: Path = ROOT / "docs") -> None:
    """Put the tables and the chart into the manual."""
    rows = load(folder)
    for page in manual.glob("*.md"):
        if _BLOCK.search(text := page.read_text()):
            page.write_text(filled(text, rows))
    chart.draw(bars(rows), manual / "benchmarks.png")


def filled(page: str, rows: dict[str, list[dict]]) -> str:
    """A page with its marked blocks brought up to date."""
    texts = blocks(rows)
    return _BLOCK.sub(lambda match: match[1] + texts[match[2]] + match[3], page)


def blocks(rows: dict[str, list[dict]]) -> dict[str, str]:
    runs = _runs(rows)
    lines = {
        "peers": _peer_table(rows, runs),
        RANDOMIZATION: _randomization_table(rows.get(RANDOMIZATION)),
        "runs": _run_table(runs),
        "rows": [line for row, results in rows.items() for line in _details(row, results, runs)],
    }
    return {name: "\n".join(["", *own, "", ""]) for name, own in lines.items()}


def bars(rows: dict[str, list[dict]]) -> list[chart.Bar]:
    runs, found = _runs(rows), []
    for row, (result, *_) in rows.items():
        name, run = row.replace("_", " "), _label(result, runs)
        if result["failure"]:
            found.append(chart.Bar(name, run, failure=result["failure"].partition(":")[0]))
        elif row != RANDOMIZATION:
            found += [chart.Bar(_joined(name, _case(c)), run, c) for c in _comparisons(result)]
    return found


def number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def _peer_table(rows: dict[str, list[dict]], runs: list[dict]) -> list[str]:
    body = []
    for row, (result, *_) in rows.items():
        work, run = f"[{_sentence(result['title'])}](#{row})", _label(result, runs)
        if result["failure"]:
            body.append([work, _failure(result), "-", "-", "-", "-", run])
        for own in _comparisons(result) if row != RANDOMIZATION else []:
            ratios = number(own.warm), _span(own.spread), number(own.first)
            body.append([work, _case(own), own.library, *ratios, run])
            work = ""
    head = ["work", "case", "fastest peer", "warm", "spread", "first call", "run"]
    if len({line[-1] for line in body}) == 1:
        head, body = head[:-1], [line[:-1] for line in body]
    return _table(head, body)


def _randomization_table(results: list[dict] | None) -> list[str]:
    if not results:
        return ["This row has not been measured."]
    result, setting = results[0], results[0]["setting"]
    source = (
        f"Measured on {setting['started']} UTC. Version {setting['code']}; {setting['summary']}."
    )
    if result["failure"]:
        return [_failure(result), "", source]
    if not result["comparisons"]:
        return [*_figure_table(results), "", *_timing_table(result["timings"]), "", source]
    body = [
        [
            own.case or own.ours,
            *map(number, own.seconds or (None, None)),
            number(own.warm),
            _span(own.spread),
        ]
        for own in _comparisons(result)
    ]
    head = ["what is random", "random, s", "deterministic, s", "ratio", "spread"]
    return [*_table(head, body), "", source]


def _runs(rows: dict[str, list[dict]]) -> list[dict]:
    """The distinct settings, the latest first."""
    settings = {repr(own["setting"]): own["setting"] for row in rows.values() for own in row}
    return sorted(settings.values(), key=lambda setting: setting["started"], reverse=True)


def _label(result: dict, runs: list[dict]) -> str:
    return str(runs.index(result["setting"]) + 1)


def _run_table(runs: list[dict]) -> list[str]:
    fields = "started", "code", "summary", "repeats"
    body, sharing = [], {}
    for label, run in enumerate(runs, 1):
        body.append([str(label), *(run[field] for field in fields)])
        versions = [f"{name} {own}" for name, own in run["versions"].items() if name != "jax"]
        sharing.setdefault(", ".join(versions), []).append(str(label))
    notes = [f"- Versions in run {', '.join(own)}: {names}." for names, own in sharing.items()]
    return [*_table(["run", "date, UTC", "our version", "machine", "repeats"], body), "", *notes]


def _details(row: str, results: list[dict], runs: list[dict]) -> list[str]:
    first, labels = results[0], " and ".join(_label(result, runs) for result in results)
    lines = [f"### {row}", "", f"{_sentence(first['title'])}. Run {labels}.", ""]
    for result in results:
        if result["failure"]:
            lines += [f"On JAX {jax_of(result)}: {_failure(result)}", ""]
    if not first["failure"]:
        lines += [*_figure_table(results), "", *_timing_table(first["timings"]), ""]
    return lines


def _figure_table(results: list[dict]) -> list[str]:
    columns = [{own["name"]: own["value"] for own in result["figures"]} for result in results]
    body = [[name, *(number(column.get(name)) for column in columns)] for name in columns[0]]
    return _table(["figure", *(f"JAX {jax_of(result)}" for result in results)], body)


def _timing_table(timings: dict[str, dict]) -> list[str]:
    head = ["contender", "median, s", "spread, s", "first call, s", "peak memory, MB"]
    cells = "{median:.3g}", "{fastest:.3g} to {slowest:.3g}", "{first:.3g}", "{peak_memory:.0f}"
    body = [[name, *(cell.format(**timing) for cell in cells)] for name, timing in timings.items()]
    return _table(head, body)


def _table(head: list[str], body: list[list[str]]) -> list[str]:
    return [f"| {' | '.join(cells)} |" for cells in (head, ["---"] * len(head), *body)]


def _comparisons(result: dict) -> list[Comparison]:
    return [Comparison(**own) for own in result["comparisons"]]


def _case(comparison: Comparison) -> str:
    """The problem, and how we solve it if the row has several ways."""
    return _joined(comparison.case, re.sub(rf"^({'|'.join(OURS)}),? ?", "", comparison.ours))


def _failure(result: dict) -> str:
    kind, _, words = result["failure"].partition(": ")
    words = re.sub(r"[|`]", " ", words)
    return f"**{kind}**" + (f": `{words}`" if words else "")


def _span(spread: tuple[float, float] | None) -> str:
    return " to ".join(map(number, spread)) if spread else "-"


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _sentence(title: str) -> str:
    return title[0].upper() + title[1:]


if __name__ == "__main__":
    publish()
