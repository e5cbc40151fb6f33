"""Members from a list that is reloaded, and from DNS."""

import socket

import pytest

from edgeproxy.group import discovery
from edgeproxy.network import resolver
from tests.support.cells import joined, until
from tests.support.ports import free_ports


@pytest.fixture
def records(monkeypatch):
    """The addresses of cells.test. With none, the look-up fails."""
    hosts, ask_system = [], resolver.ask_system

    def answer(host):
        if host != "cells.test":
            return ask_system(host)
        if not hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return list(hosts)

    monkeypatch.setattr(resolver, "ask_system", answer)
    monkeypatch.setattr(discovery, "LOOK_EVERY_SECONDS", 0.05)
    monkeypatch.setattr(discovery, "LEAST_PAUSE_SECONDS", 0.01)
    return hosts


@pytest.fixture
def start(cells):
    [port] = free_ports(1)
    return lambda name, host: cells.start(
        name=name, cluster=f"{host}:{port}", peer_dns=f"cells.test:{port}"
    )


def hosts_known(cell):
    return sorted(each.address.host for each in cell.group.siblings)


async def test_cells_join_and_leave_as_the_name_says(origin, records, start, monkeypatch, caplog):
    a, b = await start("a", "127.0.0.1"), await start("b", "127.0.0.2")
    assert "cannot look up cells.test: Name or service not known" in caplog.text
    records += ["127.0.0.1", "127.0.0.2", "127.0.0.3", "::1"]
    c = await start("c", "127.0.0.3")
    await joined(a, b, c)
    origin.file("/a")
    assert [(await cell.get("/a")).status for cell in (a, b, c)] == [200] * 3
    assert (len(origin.requests), hosts_known(a)) == (1, ["127.0.0.2", "127.0.0.3"])
    records.remove("127.0.0.3")
    await c.stop()
    assert await a.purge(urls=["/a"]) == {"a": True, "b": True, "c": False}
    monkeypatch.setattr(discovery, "LINGER_SECONDS", 0)
    await until(lambda: hosts_known(a) == ["127.0.0.2"])


async def test_a_cell_that_comes_back_at_another_address_replaces_itself(records, start):
    records += ["127.0.0.1", "127.0.0.2"]
    await joined(a := await start("a", "127.0.0.1"), b := await start("b", "127.0.0.2"))
    await b.stop()
    records[1] = "127.0.0.3"
    await joined(a, await start("b", "127.0.0.3"))
    await until(lambda: hosts_known(a) == ["127.0.0.3"])


async def test_the_members_stay_while_the_name_fails_even_over_a_restart(
    records, start, monkeypatch
):
    monkeypatch.setattr(discovery, "LINGER_SECONDS", 0)
    records += ["127.0.0.1", "127.0.0.2"]
    await joined(a := await start("a", "127.0.0.1"), b := await start("b", "127.0.0.2"))
    records.clear()
    await a.restart()
    assert list(a.group.live) == ["b"]
    await joined(a, b)


async def test_the_systems_resolver_is_asked_and_one_cell_under_two_addresses_counts_once(cells):
    at_a, at_b = free_ports(2)
    b = await cells.start(name="b", cluster=f"127.0.0.1:{at_b}", peer_dns=f"localhost:{at_a}")
    twice = [f"127.0.0.1:{at_b}", f"localhost:{at_b}"]
    await joined(a := await cells.start(name="a", cluster=f"127.0.0.1:{at_a}", peer=twice), b)
    assert [each.up for each in a.status().siblings] == [True]


async def test_a_reload_changes_the_listed_peers(cells):
    at_a, at_b = (f"127.0.0.1:{port}" for port in free_ports(2))
    a = await cells.start(name="a", cluster=at_a, toml="")
    b = await cells.start(name="b", cluster=at_b, peer=at_a)
    await a.reload_with(f"peer = ['{at_a}', '{at_b}']")
    await joined(a, b)
    await a.reload_with("")
    assert (a.group.siblings, a.group.live) == ([], {})


async def test_a_name_with_too_many_addresses_is_cut_short(records, start, monkeypatch, caplog):
    monkeypatch.setattr(discovery, "MAX_CELLS", 3)
    records += [f"127.0.0.{number}" for number in range(2, 9)]
    assert len(hosts_known(await start("a", "127.0.0.1"))) == 3
    assert "7 cells are named; a group has at most 3" in caplog.text
