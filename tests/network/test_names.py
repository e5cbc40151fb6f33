"""Names, and the addresses behind them."""

import asyncio
import os
import socket
import struct
import threading
import time
from contextlib import ExitStack

import pytest

from edgeproxy.network import resolver
from edgeproxy.store.directory import ADDRESSES
from edgeproxy.upstream import pool
from tests.support.cells import joined, until
from tests.support.disks import private_mounts
from tests.support.ports import free_ports
from tests.support.processes import EDGEPROXY
from tests.support.programs import require_that


@pytest.fixture
def names(monkeypatch):
    """Stands in for DNS. A name that is None gets no answer, and one that is absent an error."""
    known, ended = {}, threading.Event()

    def answer(host):
        if known.get(host, ()) is None:
            ended.wait()
        if not known.get(host):
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return known[host]

    monkeypatch.setattr(resolver, "ask_system", answer)
    monkeypatch.setattr(pool, "MAX_REUSE_SECONDS", 0)
    yield known
    ended.set()


@pytest.mark.parametrize("state", ["silent", "failing"])
async def test_what_was_reached_stays_within_reach_even_over_a_restart(
    origin, cells, names, caplog, state
):
    names |= {"origin.test": ["127.0.0.1"], "b.test": ["127.0.0.1"]}
    at_a, at_b = free_ports(2)
    url = f"http://origin.test:{origin.port}"
    b = await cells.start(name="b", origin=url, cluster=f"127.0.0.1:{at_b}", peer=f"b.test:{at_a}")
    a = await cells.start(name="a", origin=url, cluster=f"127.0.0.1:{at_a}", peer=f"b.test:{at_b}")
    await joined(a, b)
    origin.fixed("/a")
    assert (await a.get("/a", method="POST")).status == 200
    names |= dict.fromkeys(names, None if state == "silent" else ())
    assert [(await a.get("/a", method="POST")).status for _ in range(3)] == [200] * 3
    assert caplog.text.count("cannot look up origin.test") == (state == "failing")
    await a.restart()
    assert ((await a.get("/a", method="POST")).status, list(a.group.live)) == (200, ["b"])


async def test_damaged_addresses_are_passed_over(origin, cell, caplog):
    origin.file("/a")
    for damage in (b"\xff", b'{"names": {"a": ["not an address"]}}', b'{"names": 1}'):
        (cell.config.cache_dir / ADDRESSES).write_bytes(damage)
        await cell.restart()
        assert (await cell.get("/a")).status == 200
    assert caplog.text.count(f"{ADDRESSES} is damaged") == 3


async def test_questions_are_shared_and_bounded(names, monkeypatch):
    monkeypatch.setattr(resolver, "MAX_NAMES", 3)
    names |= {"a": None, "b": None, "c": ["127.0.0.1"], "d": None}
    asker, before = resolver.Resolver(), threading.active_count()
    waiting = [asyncio.create_task(asker.addresses_of(host)) for host in "abab"]
    await asyncio.sleep(0)
    assert threading.active_count() <= before + 2
    assert await asker.addresses_of("c") == ["127.0.0.1"]
    waiting.append(asyncio.create_task(asker.addresses_of("d")))
    await asyncio.sleep(0)
    with pytest.raises(OSError, match="3 other names"):
        await asker.addresses_of("c")
    for each in waiting:
        each.cancel()


@pytest.mark.parametrize("dead", ["::1", "127.0.0.2"])
async def test_an_address_that_swallows_packets_is_outrun_and_then_tried_last(
    origin, cells, names, dead
):
    family = socket.AF_INET6 if ":" in dead else socket.AF_INET
    with ExitStack() as stack:
        try:
            # With its queue full, a listening socket answers nothing.
            stack.enter_context(socket.create_server((dead, origin.port), family=family, backlog=0))
        except OSError:
            pytest.skip(f"this machine has no {dead}")
        stack.enter_context(socket.create_connection((dead, origin.port)))
        names["origin.test"] = [dead, "127.0.0.1"]
        cell = await cells.start(origin=f"http://origin.test:{origin.port}", connect_timeout="1h")
        origin.file("/a")
        async with asyncio.timeout(20):
            assert (await cell.get("/a")).body == b"content"
        assert await cell.group.link.resolver.addresses_of("origin.test") == ["127.0.0.1", dead]


class NameServer(asyncio.DatagramProtocol):
    """Knows one name, and is silent about those that begin with `silent`."""

    KNOWN = b"\x06origin\x03svc\x04test\x00"

    def connection_made(self, transport):
        self.transport, self.unanswered = transport, set()

    def datagram_received(self, query, sender):
        end = query.index(b"\0", 12) + 1
        name, is_for_ipv4 = query[12:end], query[end : end + 2] == b"\0\1"
        if name[1:].startswith(b"silent"):
            self.unanswered.add(name)
            return
        has_record = name == self.KNOWN and is_for_ipv4
        head = struct.pack(">5H", 0x8180 if name == self.KNOWN else 0x8183, 1, has_record, 0, 0)
        record = struct.pack(">HHHIH4B", 0xC00C, 1, 1, 0, 4, 127, 0, 0, 1) * has_record
        self.transport.sendto(query[:2] + head + query[12 : end + 4] + record, sender)


class TestTheSystemsResolver:
    @pytest.fixture
    def clock(self):
        return time.time

    async def test_silent_names_hold_up_neither_others_nor_the_exit(
        self, origin, processes, tmp_path
    ):
        require_that(os.geteuid() == 0 and private_mounts(), "port 53 and mounts need root")
        host = "127.53.{}.{}".format(*divmod(os.getpid() % 65_000 + 1, 256))
        listening, server = await asyncio.get_running_loop().create_datagram_endpoint(
            NameServer, (host, 53)
        )
        files = {
            "resolv.conf": f"nameserver {host}\nsearch svc.test\noptions timeout:30 attempts:5\n",
            "hosts": "127.0.0.1 listed\n",
            "nsswitch.conf": "hosts: files dns\n",
        }
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        script = "".join(f"mount --bind {tmp_path}/{name} /etc/{name} && " for name in files)
        (tmp_path / "cell.toml").write_text(
            f"[[route]]\norigin = 'http://origin:{origin.port}'\n"
            f"[[route]]\npath = '/listed'\norigin = 'http://listed:{origin.port}'\n"
        )
        cell = await processes.serve(
            command=[*private_mounts(), "sh", "-c", f'{script} exec "$@"', "sh", *EDGEPROXY],
            config=tmp_path / "cell.toml",
            cluster=f"127.0.0.1:{free_ports(1)[0]}",
            peer=[f"silent-{number}:1" for number in range(12)],
            sibling_timeout="500ms",
        )
        await until(lambda: len(server.unanswered) == 12)
        origin.file(None)
        assert await cell.outcomes("/by-search-domain", "/listed/in-hosts") == ["origin"] * 2
        cell.process.terminate()
        assert await cell.exit_status() == 0
        listening.close()
