"""Groups that share a real Redis."""

import asyncio
import json
import signal

import pytest
import trustme

from edgeproxy.fleet import scripts
from edgeproxy.group import discovery
from edgeproxy.network import resolver
from tests.support.cells import joined, path_at_home, until
from tests.support.ports import free_ports
from tests.support.redis import RedisServer


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    monkeypatch.setattr(discovery, "LOOK_EVERY_SECONDS", 0.1)
    monkeypatch.setattr(discovery, "LEAST_PAUSE_SECONDS", 0.02)
    monkeypatch.setattr("edgeproxy.purge.fleet_sync.RETRY_SECONDS", 0.05)
    monkeypatch.setattr("edgeproxy.purge.fleet_sync.WAIT_SECONDS", 0.1)


@pytest.fixture
def start(cells, redis):
    async def start_group(group, *names, **settings):
        """Each group has a secret of its own."""
        usual = {"group": group, "registry": redis.url, "secret": f"the secret of {group}"}
        return [
            await cells.start(**usual | {"name": name, "cluster": f"127.0.0.1:{port}"} | settings)
            for name, port in zip(names, free_ports(len(names)), strict=True)
        ]

    return start_group


@pytest.fixture
async def fleet(start):
    north, south = await start("north", "a", "b"), await start("south", "c", "d")
    await joined(*north), await joined(*south)
    return [*north, *south]


async def registry_is(up, *group):
    await until(lambda: all(cell.status().registry.up == up for cell in group))


async def bodies(group, path="/a"):
    return [(await cell.get(path)).body for cell in group]


async def test_cells_share_within_their_group_only(origin, fleet):
    origin.file("/a")
    assert await bodies(fleet) == [b"content"] * 4
    assert len(origin.requests) == 2


async def test_one_purge_reaches_every_group_with_a_result_for_each_cell(origin, fleet):
    file = origin.file("/a", b"old")
    await bodies(fleet)
    file.body = b"new"
    job = await fleet[1].order("purge", urls=["/a"])
    results = [(each["group"], each["name"], each["reached"]) for each in job["cells"]]
    assert results == [
        (g, n, True) for g, n in zip(["north"] * 2 + ["south"] * 2, "bacd", strict=True)
    ]
    assert await bodies(fleet) == [b"new"] * 4
    assert [await cell.metric("purges_total") for cell in fleet] == [1] * 4


async def test_a_purge_can_be_kept_to_one_group(origin, fleet, command):
    file = origin.file(None, b"old")
    await bodies(fleet)
    file.body = b"new"
    admin = f"--admin={fleet[0].admin_address}"
    assert "in force in 2 of 2 cells\n" in (await command("purge", "/a", "--this-group", admin))[1]
    assert "in force in 4 of 4 cells of 2 groups" in (await command("purge", "/b", admin))[1]
    assert await bodies(fleet) == [b"new", b"new", b"old", b"old"]


async def test_a_url_that_only_another_group_serves_can_be_purged(origin, start):
    [a] = await start("north", "a", origin=None, toml="[[route]]\npath = '/n'\norigin = 'ORIGIN'")
    [c] = await start("south", "c")
    origin.file("/s")
    await c.get("/s")
    assert await a.purge(urls=["/s"]) == {"a": True, "c": True}
    assert await c.outcomes("/s") == ["origin"]


async def test_a_whole_group_that_was_down_catches_up_before_it_serves(origin, start):
    [a], [c] = await start("north", "a"), await start("south", "c")
    file = origin.file("/a", b"old")
    await c.get("/a")
    await c.stop()
    file.body = b"new"
    assert await a.purge(urls=["/a"]) == {"a": True}
    await c.__aenter__()
    assert await bodies([c]) == [b"new"]
    await c.restart()
    assert await c.outcomes("/a") == ["hit"]


async def test_a_cell_that_does_not_confirm_is_named(fleet, command, monkeypatch):
    monkeypatch.setattr("edgeproxy.purge.fleet_sync.RESULTS_SECONDS", 0.3)
    monkeypatch.setattr(fleet[3].purger, "catch_up", lambda *_: asyncio.Event().wait())
    status, _, errors = await command("purge", "/a", f"--admin={fleet[0].admin_address}")
    assert (status, "south/d did not confirm in time" in errors) == (1, True)


@pytest.mark.parametrize("fault", ["killed", "frozen"])
async def test_without_redis_cells_serve_share_and_purge_and_then_catch_up(
    origin, fleet, redis, fault, monkeypatch
):
    monkeypatch.setattr(discovery, "LINGER_SECONDS", 0)
    a, b, c, d = fleet
    file = origin.file(None, b"old")
    await bodies(fleet)
    redis.stop() if fault == "killed" else redis.process.send_signal(signal.SIGSTOP)
    await registry_is(False, *fleet)
    await b.get(path := path_at_home(b))
    assert await a.outcomes(path) == ["sibling"]
    file.body = b"new"
    job = await b.order("purge", urls=["/a"])
    assert "the registry" in job["fleet_problem"]
    assert await bodies(fleet) == [b"new", b"new", b"old", b"old"]
    redis.start() if fault == "killed" else redis.process.send_signal(signal.SIGCONT)
    await registry_is(True, *fleet)
    assert (list(a.group.live), list(c.group.live)) == (["b"], ["d"])
    await until(lambda: c.purger.log.end and d.purger.log.end)
    assert await bodies(fleet) == [b"new"] * 4


async def test_a_cell_that_restarts_without_redis_finds_the_members_that_it_knew(start, redis):
    await joined(*(group := await start("north", "a", "b")))
    redis.stop()
    await group[0].restart()
    await joined(*group)
    assert await group[0].metric("registry_up") == 0


async def test_purges_that_redis_has_lost_are_put_back(origin, start, redis):
    [a], [c] = await start("north", "a"), await start("south", "c")
    file = origin.file("/a", b"old")
    await c.get("/a")
    await c.stop()
    file.body = b"new"
    await a.purge(urls=["/a"])
    redis.stop()
    redis.start()
    await until(lambda: redis.client.xlen(f"{scripts.PREFIX}purges") == 1)
    await c.__aenter__()
    assert await bodies([c]) == [b"new"]


async def test_the_registrys_purges_are_bounded(start, redis):
    [a] = await start("north", "a")
    registry, order = a._membership.registry, bytes(1_900_000)
    await a.stop()
    for number in range(10):
        await registry.publish(b"%08d" % number, order)
    assert await registry.orders([b"%08d" % n for n in range(4)], 1) == [None, None, order]
    assert redis.client.hlen(f"{scripts.PREFIX}orders") == 8
    await registry.close()


@pytest.mark.parametrize("tampered", [False, True])
async def test_the_last_plan_outlives_its_planner_and_its_group(origin, start, redis, tampered):
    [a] = await start("north", "a")
    origin.file("/a")
    await a.get("/a")
    await a.rounds.plan_now()
    await a.stop()
    if tampered:
        redis.client.append(f"{scripts.PREFIX}plan:north", b"x")
    [b] = await start("north", "b")
    if tampered:
        await until(lambda: b.metric("cluster_rejected_messages_total"))
    await until(lambda: b.follower.plan_rank == ((0, "") if tampered else (1, "a")))


async def test_a_stranger_who_registers_under_the_groups_name_is_not_called(start, caplog):
    [a] = await start("north", "a")
    [stranger] = await start("north", "x", secret="a guess")
    await until(lambda: "registered under the group 'north' do not share" in caplog.text)
    assert a.group.siblings == stranger.group.siblings == []


async def test_status_shows_the_fleet(origin, fleet, redis, command):
    origin.file("/a")
    await bodies(fleet * 2)
    await fleet[3].stop()
    redis.client.zadd(f"{scripts.PREFIX}seen:south", {"junk": redis.client.time()[0]})
    admin = f"--admin={fleet[0].admin_address}"

    async def cells(*flags):
        return json.loads((await command("status", "--json", *flags))[1])["fleet"]["cells"]

    async def has_counted():
        return [each["requests"] for each in await cells(admin)] == [2, 2, 2]

    await until(has_counted)
    status, output, _ = await command("status", admin)
    assert (status, output.splitlines()[0].split(" serves")[0]) == (0, "a of the group north")
    rows = [line.split()[:4] for line in output.splitlines()]
    assert ["north", "2", "of", "2"] in rows
    assert ["south", "c", str(fleet[2].config.cluster), "planner"] in rows
    direct = await cells(f"--registry={redis.url}", "--group=south")
    assert [each["name"] for each in direct] == ["c"]
    assert "did you mean 'south'" in (await command("status", admin, "--group=suoth"))[2]
    redis.stop()
    status, output, errors = await command("status", admin)
    assert (status, "Sibling" in output, "the fleet cannot be shown" in errors) == (1, True, True)


async def test_a_cell_that_falls_silent_is_shown_so_and_is_no_member(start, redis, command):
    [a] = await start("north", "a")
    redis.client.hset(f"{scripts.PREFIX}cells:north", "z", '{"group": "north", "name": "z\\u001b"}')
    redis.client.zadd(f"{scripts.PREFIX}seen:north", {"z": redis.client.time()[0] - 30})
    status, output, _ = await command("status", f"--admin={a.admin_address}")
    assert (status, "silent for 3" in output, "\x1b" in output) == (1, True, False)
    assert a.group.siblings == []


async def test_status_without_a_registry_shows_the_group(cells, command):
    a, _, c = await cells.group(3)
    await c.stop()
    status, output, _ = await command("status", f"--admin={a.admin_address}")
    states = [(row[1], row[3]) for row in map(str.split, output.splitlines()[3:])]
    assert (status, states) == (1, [("a", "planner"), ("b", "up"), ("c", "down")])


async def test_a_registry_with_a_password_and_tls(start, redis, tmp_path, caplog):
    authority, [port] = trustme.CA(), free_ports(1)
    own, trusted, password = (tmp_path / name for name in ("redis.pem", "ca.pem", "password"))
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own)
    authority.cert_pem.write_to_path(trusted)
    password.write_text("hunter2\n")
    redis.stop()
    tls = f"--tls-port {port} --tls-cert-file {own} --tls-key-file {own} --tls-auth-clients no"
    redis.start("--requirepass", "hunter2", *tls.split())
    settings = {"registry": f"rediss://127.0.0.1:{port}/3", "registry_password_file": password}
    await joined(*await start("north", "a", "b", registry_ca_file=trusted, **settings))
    [distrustful] = await start("north", "c", **settings)
    [unknowing] = await start("north", "d")
    assert [each.status().registry.up for each in (distrustful, unknowing)] == [False, False]
    assert "certificate verify failed" in caplog.text
    assert "hunter2" not in caplog.text


async def test_the_address_to_register_can_be_given(start, redis):
    await start("north", "a", advertise="localhost:1")
    assert redis.client.hget(f"{scripts.PREFIX}addresses:north", "a").endswith(b"\nlocalhost:1")


@pytest.mark.parametrize("name_has", ["the new primary", "both"])
async def test_cells_find_the_new_primary_after_a_failover(
    origin, start, redis, tmp_path, monkeypatch, name_has
):
    hosts = ["127.0.0.1", "127.0.0.2"] if name_has == "both" else ["127.0.0.1"]
    monkeypatch.setattr(resolver, "ask_system", lambda _: list(hosts))
    with RedisServer(tmp_path, "127.0.0.2", redis.port) as promoted:
        url = f"redis://localhost:{redis.port}"
        [a], [c] = await start("north", "a", registry=url), await start("south", "c", registry=url)
        await registry_is(True, a, c)
        redis.client.replicaof("127.0.0.1", *free_ports(1))  # So it hears of no purge either.
        hosts[:] = hosts if name_has == "both" else ["127.0.0.2"]
        await until(lambda: len(promoted.client.keys(f"{scripts.PREFIX}addresses:*")) == 2)
        await registry_is(True, a, c)

        async def a_purge_crosses():
            return await a.purge(urls=["/a"]) == {"a": True, "c": True}

        await until(a_purge_crosses)
