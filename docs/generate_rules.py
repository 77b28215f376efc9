"""Write the rules of `Auto` into docs/auto.md: `python -m docs.generate_rules`."""

import re
from pathlib import Path

from randprox_jax.auto._on_host import REASON
from randprox_jax.auto._rules import RULES

PAGE = Path(__file__).with_name("auto.md")


def page() -> str:
    rows = f"| {REASON} | [sparse interior point](sparse.md#on-the-host) |\n"
    rows += "".join(f"| {rule.reason} | {rule.method} |\n" for rule in RULES)
    table = f"<!-- rules -->\n| the problem has | method |\n|---|---|\n{rows}<!-- end of rules -->"
    return re.sub(r"<!-- rules -->.*<!-- end of rules -->", table, PAGE.read_text(), flags=re.S)


if __name__ == "__main__":
    PAGE.write_text(page())
