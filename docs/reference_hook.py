"""A MkDocs hook that fills the reference with the docstrings of the public interface."""

import json
from typing import Any

from interface import RETURNED, exports, members

_PLACE = "<!-- the docstrings -->"


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The page, with a directive for each public name in its place."""
    if _PLACE not in markdown:
        return markdown
    lines = []
    for module, contents in exports():
        lines += [f"## `{module}`", ""]
        for name in contents:
            options = {
                "heading_level": 3,
                "members": members(module, name) or False,
                # True would show every inherited member, the private ones too.
                "inherited_members": members(module, name) or False,
                "merge_init_into_class": name not in RETURNED,
            }
            lines += [f"::: {module}.{name}", f"    options: {json.dumps(options)}", ""]
    return markdown.replace(_PLACE, "\n".join(lines))


def on_page_content(html: str, **_: Any) -> str:
    """The page without the docstring that a generated constructor inherits from `object`."""
    return html.replace(f"<p>{object.__init__.__doc__}</p>", "")
