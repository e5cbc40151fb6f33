"""Private authorities, as people make them, work alike on every Python."""

import re
import ssl
from pathlib import Path

import pytest

from tests.support.cells import joined
from tests.support.links import Link
from tests.support.programs import output_of, require

MANUAL = (Path(__file__).parents[2] / "docs/reference/security.md").read_text()
RECIPE = re.search(r"```sh\n(openssl .*?)```", MANUAL, re.DOTALL)[1]


def follow(recipe, directory):
    require("openssl")
    output_of("sh", "-ec", recipe, cwd=directory)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(directory / "roof.pem", directory / "roof.key")
    return context


@pytest.mark.parametrize("key_usage", [True, False])
async def test_the_manuals_recipe_serves_for_siblings_and_an_origin(
    origin, cells, tmp_path, key_usage
):
    recipe = RECIPE if key_usage else re.sub(r"-addext keyUsage=\S+", "", RECIPE)
    assert ("keyUsage=" in recipe) == key_usage
    async with Link(origin.port, tls=follow(recipe, tmp_path)) as link:
        group = await cells.group(
            2,
            origin=None,
            toml=f"[[route]]\norigin = '{link.url}'\norigin_tls_name = 'roof.example.net'",
            origin_ca_file=tmp_path / "cells-ca.pem",
            cluster_cert=tmp_path / "roof.pem",
            cluster_key=tmp_path / "roof.key",
            cluster_ca_file=tmp_path / "cells-ca.pem",
        )
        await joined(*group)
        origin.file("/a")
        assert [(await cell.get("/a")).body for cell in group] == [b"content"] * 2
    assert len(origin.requests) == 1


async def test_a_certificate_that_is_refused_is_said_to_be_and_why(origin, cells, tmp_path, caplog):
    async with Link(origin.port, tls=follow(RECIPE, tmp_path)) as link:
        cell = await cells.start(origin=link.url, origin_ca_file=tmp_path / "cells-ca.pem")
        assert (await cell.get("/a")).status == 502
    assert "certificate verify failed: IP address mismatch" in caplog.text
