"""The files that docs/recipes/video-on-demand.md shows."""

import re
from pathlib import Path

_PAGE = (Path(__file__).parents[2] / "docs/recipes/video-on-demand.md").read_text()
SECTIONS = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", _PAGE, re.MULTILINE | re.DOTALL))
ORIGIN = "http://origin.example.net"


def recipe(heading, replacements=(), language="toml"):
    """With the page's examples of names replaced by the test's own."""
    [text] = re.findall(rf"```{language}\n(.*?)```", SECTIONS[heading], re.DOTALL)
    for example, actual in dict(replacements).items():
        assert example in text
        text = text.replace(example, str(actual))
    return text
