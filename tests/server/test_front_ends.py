"""What trusted proxies say of a viewer in a request's fields, and what others cannot."""

import json
import socket
import time
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.rules.fields import Fields
from edgeproxy.server.trust import TrustedProxies
from tests.support.wire import Viewer, fetch

FOR, PROTO, FORWARDED = "X-Forwarded-For", "X-Forwarded-Proto", "Forwarded"
TRUSTED = ["127.0.0.1", "10.0.0.0/8", "fd00::/8"]
BALANCER, VIEWER, FORGED = "127.0.0.1", "192.0.2.7", "203.0.113.6"
FORGERIES = {FOR: FORGED, PROTO: "https", FORWARDED: f"for={FORGED};proto=https"}

CASES = [
    ({}, BALANCER, "http"),
    ({FOR: VIEWER}, VIEWER, "http"),
    ({PROTO: "HTTPS"}, BALANCER, "https"),
    ({FOR: f"{FORGED}, {VIEWER},10.1.1.1 , fd00::1", PROTO: "wss"}, VIEWER, "https"),
    ([(FOR, FORGED), (PROTO, "https"), (FOR, VIEWER), (PROTO, "http")], VIEWER, "http"),
    ({FOR: f"{VIEWER}, 10.1.1.1", PROTO: "https, http"}, VIEWER, "http"),
    ({FOR: VIEWER, PROTO: "https, gopher"}, VIEWER, "http"),
    ({FOR: "10.2.2.2, 10.1.1.1"}, "10.2.2.2", "http"),
    ({FOR: f"{VIEWER}:4711"}, VIEWER, "http"),
    ({FOR: '"[2001:DB8:0::1]:4711"'}, "2001:db8::1", "http"),
    ({FOR: f"::ffff:{VIEWER}, ::ffff:10.1.1.1"}, VIEWER, "http"),
    ({FOR: f"{FORGED}, unknown, 10.1.1.1"}, "10.1.1.1", "http"),
    ({FOR: f'", {VIEWER}'}, VIEWER, "http"),
    *(
        ({FOR: f"{FORGED}, {garbage}"}, BALANCER, "http")
        for garbage in ("", "1.2.3", "010.0.0.1", "fe80::1%<b>", "caf\xe9", "a.test", "1" * 5000)
    ),
    ({FOR: VIEWER + ", 10.1.1.1" * 15}, VIEWER, "http"),
    ({FOR: VIEWER + ", 10.1.1.1" * 16}, "10.1.1.1", "http"),
    ({"X_Forwarded_For": FORGED, "X_Forwarded_Proto": "https"}, BALANCER, "http"),
    ({FOR: VIEWER, PROTO: "https", "Connection": f"{FOR}, {PROTO}"}, VIEWER, "https"),
    ({FORWARDED: f"For={VIEWER};PROTO=https;by=_a"}, VIEWER, "https"),
    ({FORWARDED: 'for="[2001:db8::1]:_port"; proto="http\\s"'}, "2001:db8::1", "https"),
    ({FORWARDED: f"for={VIEWER};proto=https, for=10.1.1.1;proto=http"}, VIEWER, "https"),
    ({FORWARDED: f"for={FORGED};proto=https, for={VIEWER}"}, VIEWER, "http"),
    ({FORWARDED: f'for={FORGED};x=", for="{VIEWER}"'}, VIEWER, "http"),
    ({FORWARDED: f'for={VIEWER};host="\\",for={FORGED};proto=https"'}, VIEWER, "http"),
    ({FORWARDED: f"for={FORGED}, for=_hidden;proto=https"}, BALANCER, "https"),
    ({FORWARDED: f"for={FORGED}, proto=https"}, BALANCER, "https"),
    ({FORWARDED: f"for={VIEWER};for={FORGED}"}, BALANCER, "http"),
    ({FORWARDED: VIEWER + ", for=10.1.1.1" * 100}, "10.1.1.1", "http"),
    # Both kinds of field.
    ({FOR: VIEWER, PROTO: "https", FORWARDED: f"for={VIEWER};proto=https"}, VIEWER, "https"),
    ({FOR: VIEWER, FORWARDED: f"for={FORGED};proto=https"}, BALANCER, "http"),
    ({FOR: VIEWER, FORWARDED: "proto=https"}, VIEWER, "http"),
    ({FOR: FORGED, PROTO: "https", FORWARDED: f"for={VIEWER};proto=http"}, BALANCER, "http"),
    ({FOR: FORGED, FORWARDED: "for=unknown"}, BALANCER, "http"),
    ({PROTO: "https", FORWARDED: f"for={VIEWER}"}, VIEWER, "http"),
]


def told(origin):
    """The address and scheme of the origin's latest request. Repeated fields would be joined."""
    headers = origin.requests[-1].headers
    assert "forwarded" not in headers
    return headers["x-forwarded-for"], headers.get("x-forwarded-proto")


@pytest.fixture(autouse=True)
def uncacheable(origin):
    origin.file("/a", b"0123456789", {"Cache-Control": "no-store"})


async def test_the_origin_and_the_log_see_each_viewer_of_one_connection(origin, cells, tmp_path):
    cell = await cells.start(trusted_proxies=TRUSTED, access_log=tmp_path / "log")
    async with cell.connect() as balancer:
        for fields, *viewer in CASES:
            assert (await balancer.request("/a", fields)).status == 200
            assert told(origin) == tuple(viewer), fields
    await cell.stop()
    lines = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert [(line["client"], line["scheme"]) for line in lines] == [case[1:] for case in CASES]


async def test_hits_and_ranges_are_not_taken_for_the_viewer_before(origin, cells, tmp_path):
    cell = await cells.start(trusted_proxies=TRUSTED, access_log=tmp_path / "log")
    origin.file("/held", b"0123456789")
    viewers = [f"192.0.2.{number}" for number in (1, 1, 1, 2, 2, 1, 3, 3)]
    async with cell.connect() as balancer:
        for place, viewer in enumerate(viewers):
            asked = {"Range": f"bytes={place // 2}-", FOR: viewer}
            assert (await balancer.request("/held", asked)).body == b"0123456789"[place // 2 :]
        for viewer in viewers:
            balancer.send("/held", {FOR: viewer})
        assert {(await balancer.response()).outcome for _ in viewers} == {"hit"}
    await cell.stop()
    lines = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert [line["client"] for line in lines] == viewers * 2


@pytest.mark.parametrize("trusted", [None, "10.0.0.0/8"])
async def test_a_stranger_forges_nothing(origin, cells, certificates, tmp_path, trusted):
    log = tmp_path / "log"
    cell = await cells.start(trusted_proxies=trusted, access_log=log, **certificates.for_viewers)
    await cell.get("https://cell.test/a", FORGERIES)
    assert told(origin) == ("127.0.0.1", trusted and "http")
    async with Viewer(cell.tls_address, **certificates.client) as viewer:
        await viewer.request("/a", {FOR: FORGED, PROTO: "http"}, "POST", b"body")
    assert told(origin) == ("127.0.0.1", trusted and "https")
    await cell.stop()
    assert [json.loads(line)["scheme"] for line in log.read_text().splitlines()] == [
        "http",
        "https",
    ]


async def test_a_balancer_that_calls_over_tls(origin, cells, certificates):
    cell = await cells.start(trusted_proxies=TRUSTED, **certificates.for_viewers)
    async with Viewer(cell.tls_address, **certificates.client) as balancer:
        for fields, scheme in [
            ({}, "https"),
            ({PROTO: "http"}, "http"),
            ({PROTO: "http", FORWARDED: "proto=https"}, "http"),
        ]:
            await balancer.request("/a", {FOR: VIEWER, **fields})
            assert told(origin) == (VIEWER, scheme)


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="there is no IPv6")
async def test_an_ipv4_balancer_is_known_on_a_port_for_both_families(origin, cells):
    cell = await cells.start(trusted_proxies="127.0.0.0/8", listen="[::]:0")
    await fetch(("127.0.0.1", cell.viewer_address.port), "/a", {FOR: VIEWER})
    assert told(origin) == (VIEWER, "http")


async def test_a_conflict_is_warned_of_once(cells, caplog):
    cell = await cells.start(trusted_proxies=TRUSTED)
    for _ in range(3):
        await cell.get("/a", {FOR: VIEWER, FORWARDED: f"for={FORGED}"})
    [warning] = [each for each in caplog.messages if "disagree" in each]
    assert warning.startswith("Forwarded and X-Forwarded-For from 127.0.0.1 disagree")


async def test_a_change_needs_a_restart(origin, cells, caplog):
    cell = await cells.start(toml="")
    await cell.reload_with("trusted_proxies = ['127.0.0.1']\nproxy_protocol = true")
    assert "only after a restart: trusted_proxies, proxy_protocol" in caplog.text
    await cell.get("/a", FORGERIES)
    assert told(origin) == ("127.0.0.1", None)


def believed(fields):
    proxies = TrustedProxies(map(ip_network, TRUSTED))
    received = Fields([(name.encode(), value.encode()) for name, value in fields])
    address, scheme = proxies.viewer(proxies.peer(BALANCER.encode()), b"http", received)
    return address.decode(), scheme.decode()


WORDS = [*'",;=\\ []:\0é', "for=", "proto=", "https", FORGED, "10.1.1.1", "::1", "unknown"]
noise = st.lists(
    st.tuples(
        st.sampled_from([FOR, PROTO, FORWARDED]),
        st.lists(st.sampled_from(WORDS), max_size=12).map("".join)
        | st.sampled_from(list(FORGERIES.values())),
    ),
    max_size=4,
)


@given(noise)
def test_any_fields_give_an_address_and_a_scheme(fields):
    address, scheme = believed(fields)
    assert str(ip_address(address)) == address
    assert scheme in ("http", "https")


@pytest.mark.parametrize(
    "added", [[(FOR, VIEWER), (PROTO, "http")], [(FORWARDED, f'for="{VIEWER}:1";proto=http')]]
)
@given(noise)
def test_nothing_that_a_viewer_sends_ahead_of_the_balancers_word_is_believed(added, sent):
    assert believed(sent + added) in ((VIEWER, "http"), (BALANCER, "http"))
    same_kind = [pair for pair in sent if pair[0] in dict(added)]
    assert believed(same_kind + added) == (VIEWER, "http")


@pytest.mark.parametrize("unit", [",", '"', '\\"', ";", " ", "a=b;", "a", 'a="', "[", "1"])
def test_the_longest_fields_take_little_time(unit):
    began = time.process_time()
    value = "x" + unit * (60_000 // len(unit))
    assert believed([(FOR, value), (FORWARDED, value)]) == (BALANCER, "http")
    assert time.process_time() - began < 0.2
