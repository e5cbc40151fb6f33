"""The manual names only what exists."""

import re
from pathlib import Path

import pytest
import trustme

from edgeproxy.config.model import SETTINGS
from edgeproxy.config.routes import ROUTE_KEYS
from tests.support.cells import SECRET
from tests.support.programs import output_of, require
from tests.support.recipes import ORIGIN, Terminal, block, blocks, steps

SOURCE = Path(__file__).parents[2]
MIGRATING = (SOURCE / "docs/recipes/from-nginx.md").read_text()
PAGES = [SOURCE / "README.md", *sorted(SOURCE.glob("docs/**/*.md"))]
RECIPES = ["video-on-demand", "live", "private-bucket", "load-balancer", "poor-link", "three-cells"]


def example(language):
    return blocks(MIGRATING, language)[0]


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


async def test_the_examples_check_prints_what_is_shown(tmp_path):
    (tmp_path / "cell.toml").write_text(example("toml"))
    await Terminal(tmp_path).follow(*steps(MIGRATING))


@pytest.mark.parametrize("name", RECIPES)
def test_check_config_accepts_every_file_of_a_recipe(run, tmp_path, certificates, name):
    text = (SOURCE / f"docs/recipes/{name}.md").read_text()
    (tmp_path / "group.secret").write_text(SECRET)
    (tmp_path / "root.crt").write_bytes(trustme.CA().cert_pem.bytes())
    if name == "private-bucket":
        (tmp_path / "credentials").write_text(block(text, "ini"))
    # A balancer's settings go at the top of another recipe's file.
    rest = f'[[route]]\norigin = "{ORIGIN}"\n' if name == "load-balancer" else ""
    assert blocks(text, "toml")
    for toml in blocks(text, "toml"):
        toml = toml.replace("/etc/ssl/video.pem", str(certificates.file))
        (tmp_path / "cell.toml").write_text(toml + rest)
        status, _, errors = run("check-config", tmp_path / "cell.toml")
        assert (status, errors) == (0, ""), toml


@pytest.mark.parametrize("module", ["options", "replay", "timetable", "viewers"])
def test_the_flags_that_locusts_help_leaves_out_are_named(module):
    text = (SOURCE / "docs/recipes/load-testing.md").read_text()
    flags = re.findall(r'"(--[a-z-]+)",', (SOURCE / f"loadtest/{module}.py").read_text())
    assert flags
    assert [flag for flag in flags if not re.search(rf"{flag}(?![\w-])", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
