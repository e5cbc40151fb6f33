"""The manual names only what exists."""

import re
from pathlib import Path

import pytest

from edgeproxy.config.model import SETTINGS
from edgeproxy.config.routes import ROUTE_KEYS
from tests.support.programs import output_of, require

SOURCE = Path(__file__).parents[2]
MIGRATING = (SOURCE / "docs/recipes/from-nginx.md").read_text()
PAGES = [SOURCE / "README.md", *sorted(SOURCE.glob("docs/**/*.md"))]


def example(language):
    return re.search(rf"```{language}\n(.*?)```", MIGRATING, re.DOTALL)[1]


def test_directives_stand_beside_settings_that_exist():
    tables = MIGRATING[MIGRATING.index("## nginx") :]
    ours = " ".join(re.findall(r"^\|.*\|(.*)\|$", tables, re.MULTILINE))
    named = re.findall(r"`([^`]+)`(†?)", ours)
    assert len(named) > 50
    of_routes = {*ROUTE_KEYS, "default", "forced", "negative"}
    assert [key for key, mark in named if key not in (of_routes if mark else SETTINGS)] == []


def test_both_sides_of_the_example_are_accepted(run, tmp_path):
    (tmp_path / "cell.toml").write_text(example("toml"))
    status, output, errors = run("check-config", tmp_path / "cell.toml")
    assert (status, "/api" in output) == (0, True), errors
    theirs = example("nginx").replace("/var/cache/nginx", str(tmp_path / "cache"))
    theirs = theirs.replace("listen 8080", f"listen unix:{tmp_path.parent}/nginx")
    (tmp_path / "nginx.conf").write_text(
        f"pid {tmp_path}/pid; events {{}} http {{ access_log off; {theirs} }}"
    )
    output_of(require("nginx"), "-t", "-e", "stderr", "-c", tmp_path / "nginx.conf")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
