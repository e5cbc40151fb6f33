"""The set-ups for video on demand work in front of the programs that their page names."""

import re
from pathlib import Path

import pytest
import trustme

from tests.support.origin import MIB
from tests.support.programs import require
from tests.support.recipes import ORIGIN, SECTIONS, Terminal, recipe, steps
from tests.support.site import check_body, check_range, film, publish
from tests.support.web_servers import requests_of

NAME, PLAYLIST = "video.example.com", b"#EXTM3U\n#EXT-X-TARGETDURATION:4\n"


@pytest.fixture
def content(site):
    publish(site / "film.mp4", short := film()[: 3 * MIB])
    publish(site / "film.m3u8", PLAYLIST)
    return short


@pytest.fixture
def follow(cells):
    return lambda heading, names: cells.start(origin=None, toml=recipe(heading, names))


def test_every_recipe_is_run_by_a_test():
    tests = "".join(each.read_text() for each in Path(__file__).parent.glob("test_*.py"))
    run = re.findall(r'(?:recipe|follow)\(\s*"([^"]+)"', tests)
    assert {heading for heading, text in SECTIONS.items() if "```toml" in text} <= set(run)


async def test_nginx(web_servers, follow, content, site, clock):
    publish(site / "film.mpd", b"<MPD/>")
    cell = await follow("The configuration", {ORIGIN: (await web_servers.start("nginx")).url})
    check_body(await cell.get("/film.mp4"), 200, content)
    assert await cell.outcomes("/film.m3u8", "/film.m3u8") == ["origin", "hit"]
    assert await cell.outcomes("/film.mpd", "/film.mpd") == ["origin", "revalidated"]
    clock.advance(6 * 86_400)
    assert await cell.outcomes("/film.mp4", "/film.m3u8") == ["hit", "revalidated"]


async def test_apache(web_servers, follow, content, site):
    publish(site / "show" / "index.html", b"A show")
    hosts = f"""
        <VirtualHost *>
            Redirect 404 /
        </VirtualHost>
        <VirtualHost *>
            ServerName {NAME}
        </VirtualHost>
    """
    server = await web_servers.start("apache", hosts)
    cell = await follow("Apache", {"http://10.0.0.5": server.url})
    check_body(await cell.get("/film.mp4"), 200, content)
    assert (await cell.get("/show")).headers["location"] == "/show/"


async def test_caddy(web_servers, follow, content, tmp_path):
    authority, certificate = trustme.CA(), tmp_path / "site.pem"
    authority.cert_pem.write_to_path(tmp_path / "root.crt")
    authority.issue_cert(NAME).private_key_and_cert_chain_pem.write_to_path(certificate)
    server = await web_servers.start("caddy", host=NAME, certificate=certificate)
    cell = await follow("Caddy", {"https://10.0.0.5": server.url})
    check_body(await cell.get("/film.mp4"), 200, content)


async def test_express(web_servers, follow, content):
    server = await web_servers.start("express")
    cell = await follow("Express", {ORIGIN: server.url})
    await check_range(cell, "/film.mp4", content, 2 * MIB, 1000)
    await check_range(cell, "/film.mp4", content, 2 * MIB, 1000)
    assert MIB <= sum(each.size for each in await requests_of([cell], server)) <= 2 * MIB
    assert await cell.outcomes("/film.m3u8", "/film.m3u8") == ["origin", "revalidated"]


async def test_the_check(web_servers, follow, content, tmp_path):
    require("curl")
    cell = await follow("The configuration", {ORIGIN: (await web_servers.start("nginx")).url})
    places = {"127.0.0.1:8080": "{}:{}".format(*cell.viewer_address)}
    await Terminal.beside(cell, tmp_path).follow(*steps(SECTIONS["Check that it works"], places))


async def test_browser_players_may_ask_for_ranges(web_servers, follow, content):
    server = await web_servers.start("nginx")
    cell = await follow("Browser players", {ORIGIN: server.url})
    asking = {
        "Origin": "https://www.example.com",
        "Access-Control-Request-Method": "GET",
        "Access-Control-Request-Headers": "range",
    }
    answer = await cell.get("/film.mp4", asking, "OPTIONS")
    assert (answer.status, answer.headers["access-control-allow-headers"]) == (204, "Range")
    assert await requests_of([cell], server) == []


async def test_players_that_send_no_cache(web_servers, follow, content):
    server = await web_servers.start("nginx")
    cell = await follow("Players that send no-cache", {ORIGIN: server.url})
    for _ in range(3):
        response = await cell.get("/film.mp4", {"Cache-Control": "no-cache", "Pragma": "no-cache"})
        check_body(response, 200, content)
    assert len(await requests_of([cell], server)) == 1
