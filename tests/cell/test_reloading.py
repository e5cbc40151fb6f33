"""New routes in a running cell."""

import pytest

from tests.support.cells import path_at_home, until
from tests.support.origin import MIB, File, Gate, content


async def test_added_headers_apply_at_once_to_what_is_held(origin, cells):
    cell = await cells.start(toml="")
    origin.file("/a")
    async with cell.connect() as viewer:
        for _ in range(2):
            await viewer.request("/a")
        await cell.reload_with("[[route]]\nresponse_headers.X-New = 'yes'")
        response = await viewer.request("/a")
    assert (response.outcome, response.headers["x-new"]) == ("hit", "yes")


@pytest.mark.parametrize("table", ["", "[[route]]\npath = '/v'\n"])
async def test_another_origin_never_gets_or_gives_the_old_ones_bytes(origin, other, cells, table):
    old, new = content(12 * MIB, 1), content(12 * MIB, 2)
    gate = Gate(File(old))
    origin.add("/v", lambda r: (gate.handler if "=0-" in r.headers["range"] else gate)(r))
    other.file("/v", new)
    cell = await cells.start(origin=None, toml=f"{table}origin = 'ORIGIN'")
    async with cell.connect() as viewer:
        begun = await viewer.begin("/v", {"Range": "bytes=0-"})
        await gate.reached.wait()
        await cell.reload_with(f"{table}origin = '{other.url}'")
        assert (await cell.get("/v")).body == new
        gate.opened.set()
        assert (await begun.read()).body == old
    again = await cell.get("/v")
    assert (again.outcome, again.body == new) == ("hit", True)


async def test_a_named_route_keeps_its_items_when_its_hosts_and_backups_change(
    origin, other, cells
):
    route = "[[route]]\nname = 'vod'\nhost = {}\norigin = {}"
    cell = await cells.start(toml=route.format(["cell.test"], [origin.url]))
    origin.file("/a")
    await cell.get("/a")
    changed = route.format(["cell.test", "new.test"], [origin.url, other.url])
    await cell.reload_with(changed)
    assert await cell.outcomes("/a", headers={"Host": "new.test"}) == ["hit"]
    await cell.stop()
    restarted = await cells.start(origin=other.url, toml=changed, cache_dir=cell.config.cache_dir)
    assert await restarted.outcomes("/a") == ["hit"]


@pytest.mark.parametrize(
    "bad", ["[[route", "[[route]]\nbypas = true", "tls_cert = 'absent.pem'", "capacity = 'x'"]
)
async def test_a_bad_file_leaves_the_old_routes_in_force(origin, cells, caplog, bad):
    cell = await cells.start(toml="[[route]]\nresponse_headers.X-Old = 'yes'")
    await cell.reload_with(bad)
    assert (await cell.get("/a")).headers["x-old"] == "yes"
    assert await cell.metric("config_reloads_total", result="rejected") == 1
    assert str(cell.config.file) in caplog.text
    assert "Traceback" not in caplog.text


async def test_a_setting_that_needs_a_restart_is_named(cells, caplog):
    cell = await cells.start(toml="")
    await cell.reload_with("capacity = '1GB'\norigin_timeout = 3")
    assert caplog.messages == ["a change takes effect only after a restart: capacity"]


async def test_a_cell_takes_nothing_from_a_sibling_that_has_yet_to_reload(origin, other, cells):
    one, two = await cells.group(2, origin=None, toml="origin = 'ORIGIN'")
    origin.file(None, b"old site")
    other.file(None, b"new site")
    await one.reload_with(f"origin = '{other.url}'")
    assert (await one.get(path_at_home(two))).body == b"new site"
    await two.reload_with(f"origin = '{other.url}'")
    await until(lambda: one.group.live["b"].hello.origin == other.url)
    await two.get(path := path_at_home(two, "/later"))
    assert await one.outcomes(path) == ["sibling"]
