"""Whom the cluster port lets in: secrets, replays, mutual TLS and versions."""

import ssl

import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.group import auth, messages
from edgeproxy.group.frames import Frame, FrameReader, FrameWriter, Kind
from edgeproxy.group.sibling import Declined
from edgeproxy.placement.plan import Plan
from tests.support.cells import SECRET, joined, path_at_home, until
from tests.support.origin import FRESH
from tests.support.ports import free_ports
from tests.support.wire import Viewer, fetch

REJECTED = "cluster_rejected_messages_total"


async def share(origin, asker, home, prefix):
    origin.file(path := path_at_home(home, prefix))
    await home.get(path)
    return (await asker.get(path)).outcome == "sibling"


async def test_the_secret_never_crosses_the_link(origin, linked):
    a, b, link = linked
    origin.file(None, b"some content")
    await a.get(path_at_home(b))
    assert b"some content" in link.seen
    assert SECRET.encode() not in link.seen


@pytest.mark.parametrize("differs", [{"secret": "another secret"}, {"group": "another"}])
async def test_cells_of_another_secret_or_group_share_nothing(origin, cells, caplog, differs):
    at_a, at_b = (f"127.0.0.1:{port}" for port in free_ports(2))
    a = await cells.start(name="a", cluster=at_a, peer=at_b)
    b = await cells.start(name="b", cluster=at_b, peer=at_a, **differs)
    origin.file("/a")
    assert [(await cell.get("/a")).outcome for cell in (a, b)] == ["origin", "origin"]
    assert "does not share this cell's secret" in caplog.text
    assert await a.metric(REJECTED, reason="unauthenticated") > 0


@pytest.mark.parametrize("route", ["/v2/item", "/v2/plan", "/v1/plan", "/", "/a%0Ab"])
async def test_a_stranger_is_refused_and_told_nothing(cells, route):
    [cell] = await cells.group(1)
    plan = messages.pack(messages.encode(Plan(version=9)))
    stamp = bytes(auth.Stamp(b"-", b"me", 1, auth.digest_of(plan)))
    guess = auth.Keyring("default", [b"guess"]).prove(auth.request_subject(route.encode(), stamp))
    guessed = {auth.STAMP: stamp.decode(), auth.PROOF: guess.decode()}
    for headers in ({}, {auth.PROOF: "caf\xe9"}, guessed):
        response = await fetch(cell.config.cluster, route, headers, "POST", plan)
        assert (response.status, auth.PROOF.lower() in response.headers) == (403, False)
    assert await cell.metric("plan_version") == 0


async def test_a_server_that_lacks_the_secret_is_not_taken_for_a_sibling(origin, cells):
    hello = messages.Hello(name="z", instance="1", origin=origin.url, capacity=10**12)
    origin.fixed(None, messages.encode(hello), FRESH)
    cell = await cells.start(cluster="127.0.0.1:0", peer=f"127.0.0.1:{origin.port}")
    assert origin.requests
    assert await cell.metric("sibling_up") == 0


@pytest.mark.parametrize("replayed", ["at once", "after a restart", "at another cell", "rerouted"])
async def test_a_recorded_request_is_not_obeyed_again(origin, linked, replayed):
    a, b, link = linked
    origin.file("/a")
    requests = []
    link.alter_request = lambda data: requests.append(data) or data
    await a.get("/a", method="PUT", body=b"")
    [recorded] = [each for each in requests if each.startswith(b"POST /v2/invalidate")]
    victim = a if replayed == "at another cell" else b
    if replayed == "after a restart":
        await b.restart()
    if replayed == "rerouted":
        recorded = recorded.replace(b"invalidate", b"purge", 1)
    await victim.get("/a")
    async with Viewer(victim.config.cluster) as stranger:
        stranger.writer.write(recorded)
        assert (await stranger.response()).status == (403 if replayed == "rerouted" else 401)
    assert (await victim.get("/a")).outcome == "hit"
    assert await victim.metric(REJECTED, reason="replayed") == (replayed == "at once")


async def test_a_recorded_answer_is_not_believed_again(linked):
    a, _, link = linked
    answers = []
    link.alter = lambda data: answers.append(data) or answers[0]
    await until(lambda: not a.group.live)
    assert "did not sign" in a.group.siblings[0].trouble


@pytest.mark.parametrize(("seed", "skipped"), [(8, 0), (7, 1)])
async def test_a_frame_passes_only_in_its_own_place_of_its_own_answer(seed, skipped):
    writer = FrameWriter(7)
    frames = [writer.encode(Frame(Kind.BYTES, b"x")) for _ in range(2)]

    async def read():
        return frames[skipped]

    with pytest.raises(messages.MalformedMessage):
        await FrameReader(read, seed).next()


@given(st.lists(st.integers(1, 40) | st.integers(1, 3 * auth.WINDOW)))
def test_each_serial_is_accepted_once_and_in_any_order_within_the_window(numbers):
    serials, seen = auth.Serials(), set()
    for number in numbers:
        is_due = number not in seen and number > max(seen, default=0) - auth.WINDOW
        assert serials.accept(auth.Stamp(serials.ticket, b"caller", number, b"")) == is_due
        seen.add(number)


def test_a_crowd_of_callers_does_not_let_an_old_request_in_again():
    serials = auth.Serials()
    assert serials.accept(old := auth.Stamp(serials.ticket, b"first", 1, b""))
    for caller in range(auth.MAX_CALLERS + 1):
        serials.accept(auth.Stamp(serials.ticket, b"%d" % caller, 1, b""))
    assert not serials.accept(old)


async def test_the_secret_is_rotated_cell_by_cell_with_no_gap(origin, cells):
    steps = ["secret = 'old'", "secret = 'new'\nprevious_secret = 'old'", "secret = 'new'"]
    a, b = await cells.group(2, secret=None, toml=steps[0])
    for number, step in enumerate(steps[1:]):
        for cell in (a, b):
            await cell.reload_with(step)
            prefix = f"/{number}{cell.name}"
            assert [await share(origin, *pair, prefix) for pair in ((a, b), (b, a))] == [True] * 2
    assert [await cell.metric(REJECTED) for cell in (a, b)] == [0, 0]
    await b.reload_with(steps[0])
    await until(lambda: not a.group.live)


@pytest.fixture
def authority(tmp_path):
    """Makes one, and writes its certificate and a cell's. Returns the settings that name them."""

    def make(name):
        made = trustme.CA()
        own, trusted = tmp_path / f"{name}.pem", tmp_path / f"{name}-ca.pem"
        made.issue_cert("any.test").private_key_and_cert_chain_pem.write_to_path(own)
        made.cert_pem.write_to_path(trusted)
        return {"cluster_cert": own, "cluster_ca_file": trusted}

    return make


async def test_with_mutual_tls_nothing_on_the_link_can_be_read(origin, cells, mesh, authority):
    a, b = await mesh.group(cells, 2, **authority("ours"))
    assert await share(origin, a, b, "/film")
    assert not any(word in mesh.links[0, 1].seen for word in (b"/film", b"content", b"HTTP"))


@pytest.mark.parametrize("shows", ["no TLS", "no certificate", "another's certificate"])
async def test_mutual_tls_turns_away_whoever_lacks_a_certificate(cells, authority, shows):
    ours = authority("ours")
    [cell] = await cells.group(1, **ours)

    async def status_with(certificate):
        context = ssl.create_default_context(cafile=ours["cluster_ca_file"])
        if certificate:
            context.load_cert_chain(certificate)
        async with Viewer(cell.config.cluster, ssl=context, server_hostname="any.test") as caller:
            return (await caller.request("/")).status

    assert await status_with(ours["cluster_cert"]) == 403
    with pytest.raises((OSError, EOFError)):
        if shows == "no TLS":
            await fetch(cell.config.cluster, "/")
        await status_with(shows != "no certificate" and authority("theirs")["cluster_cert"])


async def test_a_reload_replaces_the_authority(origin, cells, authority):
    a, b = await cells.group(2, toml="", **authority("ours"))
    authority("ours")
    await a.reload_with("")
    for sibling in b.group.siblings:
        sibling.reconnect()
    await until(lambda: not (a.group.live or b.group.live))
    assert "certificate verify failed" in a.group.siblings[0].trouble
    await b.reload_with("")
    await joined(a, b)
    assert await share(origin, a, b, "/film")


async def test_a_later_release_falls_back_to_the_version_in_common(origin, linked):
    a, b, link = linked
    a.group.live["b"]._version = 3
    assert await share(origin, a, b, "/film")
    assert b"POST /v3/" in link.seen


async def test_a_cell_with_no_version_in_common_is_named_and_passed_over(origin, cells, caplog):
    def speak_only_version_9(request):
        subject = auth.answer_subject(505, request.headers[auth.STAMP.lower()].encode())
        proof = auth.Keyring("default", [SECRET.encode()]).prove(subject, b"9")
        return request.reply(b"9", {auth.PROOF: proof.decode()}, 505)

    origin.add("/v2/hello", speak_only_version_9)
    origin.file("/a")
    cell = await cells.start(cluster="127.0.0.1:0", peer=f"127.0.0.1:{origin.port}")
    assert (await cell.get("/a")).outcome == "origin"
    assert "speaks version 9 of the protocol, and this cell 2" in caplog.text


async def test_what_a_later_release_adds_does_no_harm(linked):
    a, b, _ = linked
    sibling = a.group.live["b"]
    [answer] = await a.group.call_each([sibling], "new-kind", b"")
    assert (type(answer), sibling.up) == (Declined, True)
    later = messages.decode(a.group.hello(), dict) | {"new_field": [1]}
    assert b.name.encode() in await sibling.call(messages.HELLO, messages.encode(later))
