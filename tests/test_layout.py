"""The tree is as the architecture page says. import-linter holds the layers."""

import ast
import re
from pathlib import Path

SOURCE = Path(__file__).parents[1]
PRODUCT = SOURCE / "edgeproxy"
PACKAGES = {each.parent.name for each in PRODUCT.glob("*/__init__.py")}
PAGE = (SOURCE / "docs/explanation/architecture.md").read_text()


def test_the_tests_folders_mirror_the_packages():
    folders = {each.parent.name for each in SOURCE.glob("tests/*/test_*.py")}
    assert folders == PACKAGES | {"policies", "loadtest", "deploy", "system"}


def test_each_package_says_what_belongs_there_and_is_on_the_map():
    for package in PACKAGES:
        assert ast.get_docstring(ast.parse((PRODUCT / package / "__init__.py").read_text()))
        assert re.search(rf"^\|[^|]*`{package}/`", PAGE, re.MULTILINE), package


def test_the_page_names_only_files_that_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", PAGE)
    assert len(named) > 50
    assert [
        each for each in named if not ((PRODUCT / each).exists() or (SOURCE / each).exists())
    ] == []


def test_origins_are_reached_through_one_door():
    sending = (each for each in PRODUCT.rglob("*.py") if "pool.request(" in each.read_text())
    assert {str(each.relative_to(PRODUCT)) for each in sending} == {
        "fetch/backhaul.py",
        "group/sibling.py",
    }
