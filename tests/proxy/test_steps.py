"""The two decisions of a request, as tables. No cell, socket or clock is needed."""

import pytest

from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.network.resolver import Resolver
from edgeproxy.proxy.steps import MAX_WAITS, FirstStep, LookupState, Step, first_step, next_step
from edgeproxy.routing.router import build_routes
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.storing import FetchContext, describe
from edgeproxy.server.parsing import HttpError, parse_headers
from tests.support.cells import config_from

NOW = 1_000_000.0
[ROUTE] = build_routes(config_from(["--origin", "http://o.test"]).routes, Resolver())
TO = ROUTE.destination(b"", b"/a")


def pairs(headers):
    return [(name.encode(), value.encode()) for name, value in headers.items()]


def copy(cache_control, age=0, etag='"1"'):
    fields = {"Cache-Control": cache_control} | ({"ETag": etag} if etag else {})
    context = FetchContext(b"/a", RequestFields([]), NOW - age, NOW - age, 0)
    return describe(context, 200, b"OK", Fields(pairs(fields)), 5).head


FRESH, STALE = copy("max-age=60"), copy("max-age=60", age=90)
IN_GRACE = copy("max-age=60, stale-while-revalidate=60", age=90)
NEVER_FRESH, NO_VALIDATOR = copy("no-cache"), copy("max-age=60", age=90, etag=None)
RELOAD, ANY_AGE = ({"headers": {"Cache-Control": each}} for each in ("no-cache", "max-stale"))
LATER_SLICE, OTHER_VERSION = {"version": STALE.version}, {"version": STALE.version ^ 1}
PAST_THE_END = {"headers": {"Range": "bytes=5-"}}
NO_ORIGIN = {"use_origin": False}
GROUP = {"siblings_may_have_it": True}
ARRIVING, REQUESTED = {"is_arriving": True}, {"is_requested": True}
UNCACHEABLE, UNCONFIRMED = {"is_uncacheable": True}, {"is_unconfirmed": True}

LOOKUPS = [
    # The step, given the request, the copy that is held, and all else that is known.
    (Step.SERVE, {}, FRESH, {}),
    (Step.SERVE, {}, FRESH, ARRIVING | GROUP | UNCACHEABLE),
    (Step.SERVE, NO_ORIGIN, FRESH, {}),
    (Step.SERVE, LATER_SLICE, STALE, UNCONFIRMED),
    (Step.SERVE_STALE, ANY_AGE, STALE, ARRIVING),
    (Step.SERVE_AND_REVALIDATE, {}, IN_GRACE, GROUP | REQUESTED),
    (Step.SERVE_HOT_COPY, {}, None, GROUP | REQUESTED | {"has_hot_copy": True}),
    (Step.JOIN_FETCH, {}, None, ARRIVING | REQUESTED | GROUP),
    (Step.JOIN_FETCH, {}, IN_GRACE, ARRIVING),
    (Step.JOIN_FETCH, {}, FRESH, ARRIVING | UNCONFIRMED),
    (Step.JOIN_FETCH, NO_ORIGIN, None, ARRIVING | UNCACHEABLE),
    (Step.WAIT_FOR_FETCH, {}, None, REQUESTED | GROUP),
    (Step.WAIT_FOR_FETCH, {}, STALE, REQUESTED | {"waits": MAX_WAITS - 1}),
    (Step.WAIT_FOR_FETCH, LATER_SLICE, None, REQUESTED | {"waited_in_vain": True}),
    (Step.WAIT_FOR_FETCH, RELOAD, FRESH, GROUP | REQUESTED),
    (Step.ASK_SIBLING, RELOAD, None, GROUP),
    (Step.ASK_SIBLING, PAST_THE_END, FRESH, GROUP),
    (Step.ASK_SIBLING, {}, None, GROUP),
    (Step.ASK_SIBLING, {}, STALE, GROUP),
    (Step.ASK_SIBLING, {}, None, GROUP | REQUESTED | {"waits": MAX_WAITS}),
    (Step.ASK_SIBLING, NO_ORIGIN, NEVER_FRESH, GROUP),
    (Step.ASK_SIBLING, OTHER_VERSION, NO_VALIDATOR, GROUP),
    (Step.REVALIDATE, {}, STALE, {}),
    (Step.REVALIDATE, {}, STALE, UNCACHEABLE | GROUP | REQUESTED),
    (Step.REVALIDATE, {}, NEVER_FRESH, GROUP),
    (Step.REVALIDATE, {}, FRESH, GROUP | UNCONFIRMED),
    (Step.REVALIDATE, {}, IN_GRACE, UNCONFIRMED),
    (Step.REVALIDATE, ANY_AGE, STALE, UNCONFIRMED),
    (Step.REVALIDATE, RELOAD, FRESH, GROUP),
    (Step.REVALIDATE, RELOAD, NEVER_FRESH, GROUP | REQUESTED),
    (Step.REVALIDATE, PAST_THE_END, FRESH, {}),
    (Step.REVALIDATE, PAST_THE_END, IN_GRACE, {}),
    (Step.REVALIDATE, OTHER_VERSION, IN_GRACE, GROUP),
    (Step.ASK_ORIGIN, {}, None, {}),
    (Step.ASK_ORIGIN, {}, None, REQUESTED | {"waits": MAX_WAITS}),
    (Step.ASK_ORIGIN, {}, None, REQUESTED | GROUP | {"waited_in_vain": True}),
    (Step.ASK_ORIGIN, LATER_SLICE, None, UNCACHEABLE),
    (Step.PASS, {}, None, UNCACHEABLE | ARRIVING | GROUP),
    (Step.GIVE_UP, NO_ORIGIN, None, {}),
    (Step.GIVE_UP, NO_ORIGIN, None, UNCACHEABLE | GROUP),
    (Step.GIVE_UP, NO_ORIGIN, IN_GRACE, {}),
]


@pytest.mark.parametrize(("step", "asked", "held", "known"), LOOKUPS)
def test_where_an_item_comes_from(asked, held, known, step):
    options = dict(asked)
    request = ItemRequest(TO, RequestFields(pairs(options.pop("headers", {}))), **options)
    state = LookupState(copy=held, **known)
    assert next_step(request, state, NOW) is step
    assert state == LookupState(copy=held, **known)


PREFLIGHT = {"Access-Control-Request-Method": "GET"}
CORS = 'response_headers = { Access-Control-Allow-Methods = "GET" }\n'
SIGNED = 'signing_secret = "a secret that is long enough to sign with"\n'

FIRST_STEPS = [
    ("GET", {}, "", FirstStep.LOOK_UP),
    ("HEAD", {}, "", FirstStep.LOOK_UP),
    ("GET", {"Range": "bytes=5-", "If-None-Match": '"1"'}, "", FirstStep.LOOK_UP),
    ("GET", {"Max-Forwards": "0"}, "", FirstStep.LOOK_UP),
    ("OPTIONS", PREFLIGHT, CORS + SIGNED, FirstStep.ANSWER_PREFLIGHT),
    ("TRACE", {"Max-Forwards": "0"}, "bypass = true", FirstStep.ANSWER_AS_LAST_RECIPIENT),
    ("GET", {}, "bypass = true", FirstStep.BYPASS),
    ("POST", {}, "bypass = true", FirstStep.BYPASS),
    ("POST", {}, "", FirstStep.PASS_FOR_METHOD),
    ("OPTIONS", PREFLIGHT, "", FirstStep.PASS_FOR_METHOD),
    ("GET", {"Cache-Control": "no-store"}, "", FirstStep.PASS_FOR_FIELDS),
    ("GET", {"If-Match": '"1"'}, "", FirstStep.LOOK_UP),
    ("GET", {"Range": "bytes=0-1,5-6"}, "", FirstStep.LOOK_UP),
    ("GET", {"Content-Length": "1"}, "", FirstStep.PASS_FOR_FIELDS),
    ("GET", {"Connection": "upgrade", "Upgrade": "websocket"}, "", FirstStep.PASS_FOR_FIELDS),
    ("GET", {}, SIGNED, 403),
    ("TRACE", {}, 'request_headers = { X-Key = "k" }', 403),
    ("GET", {"Range": "bytes=" + ",".join(["0-1"] * 1000)}, "", 416),
    ("GET", {"Range": "bytes=" + ",".join(["0-"] * 17)}, "", 416),
    ("GET", {"Range": "bytes=" + ",".join(f"{n}-{n}" for n in range(256))}, "", FirstStep.LOOK_UP),
    ("GET", {"Range": "bytes=" + ",".join(f"{n}-{n}" for n in range(257))}, "", 416),
]


@pytest.mark.parametrize(("method", "fields", "settings", "expected"), FIRST_STEPS)
def test_whose_request_it_is(tmp_path, method, fields, settings, expected):
    (file := tmp_path / "cell.toml").write_text(f'[[route]]\norigin = "http://o.test"\n{settings}')
    [route] = build_routes(config_from(["--config", str(file)]).routes, Resolver())
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    headers = parse_headers(f"\r\nHost: h\r\n{lines}\r\n".encode(), b"HTTP/1.1", b"192.0.2.1", None)
    try:
        step = first_step(method.encode(), b"/a", headers, route, NOW)
    except HttpError as error:
        step = error.status
    assert step == expected


def test_the_tables_reach_every_step():
    assert {row[0] for row in LOOKUPS} == set(Step)
    assert {row[-1] for row in FIRST_STEPS} >= set(FirstStep)
