"""Signed URLs, checked at the edge."""

import hashlib
import hmac

import pytest

from tests.support.recipes import blocks

OLD_KEY, KEY = "the secret of last month", "the secret of this month"
ROUTE = f"[[route]]\npath = '/paid'\nsigning_secret = ['{KEY}', '{OLD_KEY}']"


def token(subject, expires, key=KEY):
    signature = hmac.new(key.encode(), f"{int(expires)} {subject}".encode(), hashlib.sha256)
    return f"expires={int(expires)}&signature={signature.hexdigest()}"


@pytest.fixture
async def cell(cells, origin):
    origin.file(None, b"film")
    return await cells.start(toml=ROUTE)


async def test_all_good_tokens_share_one_entry_and_none_reaches_the_origin(origin, cell, clock):
    soon = clock.now + 5
    targets = [
        f"/paid/a?v=1&{token('/paid/a?v=1', soon)}",
        f"/paid/a?{token('/paid/a?v=1', soon + 1)}&v=1&CMCD=x",
        f"/paid/a?v=1&{token('/paid/a?v=1', soon, OLD_KEY)}",
        f"/paid/a?v=1&signed_prefix=%2Fpaid%2F&{token('prefix /paid/', soon)}",
    ]
    assert await cell.outcomes(*targets) == ["origin", "hit", "hit", "hit"]
    assert [each.target for each in origin.requests] == ["/paid/a?v=1"]


async def test_a_bad_token_gets_403_even_when_the_object_is_cached(origin, cell, clock):
    soon = clock.now + 5
    good = token("/paid/a", soon)
    prefixed = f"signed_prefix=/paid/b/&{token('prefix /paid/b/', soon)}"
    assert (await cell.get(f"/paid/a?{good}")).body == b"film"
    for query in (
        "",
        good[:-1],
        good + "\xff",
        good + "&v=1",
        good + "&expires=9999999999",
        good.replace(str(int(soon)), str(int(soon) + 1)),
        token("/paid/b", soon),
        token("/paid/a", soon, "not one of the secrets"),
        token("/paid/a", clock.now),
        f"signed_prefix=/paid/a&{good}",
        prefixed,
    ):
        for method in ("GET", "HEAD"):
            assert (await cell.get(f"/paid/a?{query}", method=method)).status == 403, query
    assert (await cell.get(f"/paid/a?{good}", method="DELETE")).status == 403
    for detour in ("/paid/b/../a", "/free/../paid/a", "/%70aid/a"):
        assert (await cell.get(f"{detour}?{prefixed}")).status == 400
    assert len(origin.requests) == 1


async def test_a_token_expires_on_an_open_connection(cell, clock):
    target = f"/paid/a?{token('/paid/a', clock.now + 5)}"
    async with cell.connect() as viewer:
        assert [(await viewer.request(target)).status for _ in range(2)] == [200, 200]
        clock.advance(5)
        assert b"expired" in (await viewer.request(target)).body


async def test_a_player_may_add_its_delivery_directives(cell, clock):
    target = f"/paid/live?{token('/paid/live', clock.now + 5)}&_HLS_msn="
    assert await cell.outcomes(target + "1", target + "2") == ["origin", "origin"]


async def test_the_manuals_recipe_makes_urls_that_work(cell, clock, pytestconfig):
    text = (pytestconfig.rootpath / "docs/reference/routes.md").read_text()
    recipe = {}
    exec(blocks(text, "python")[0], recipe)
    expires = int(clock.now) + 5
    for target in (
        recipe["sign"]("/paid/a", KEY, expires),
        recipe["sign"]("/paid/a?v=1", KEY, expires),
        "/paid/b/c?" + recipe["prefix_token"]("/paid/b/", KEY, expires),
    ):
        assert (await cell.get(target)).status == 200
