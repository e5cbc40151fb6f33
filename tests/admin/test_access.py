"""Who may use the admin port, and the settings that refuse to start."""

from base64 import b64encode

import pytest

from edgeproxy.admin.access import AccessControl
from edgeproxy.errors import UserError
from edgeproxy.units import Address
from tests.support.cells import config_from

TOKEN = "a-token-of-sufficient-length"
LONG = "a secret of sufficient length"
WITH_TOKEN = f"admin_token = '{TOKEN}'"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
PASSWORD = {"Authorization": "Basic " + b64encode(f"anyone:{TOKEN}".encode()).decode()}
READING = ("/", "/?part=map", "/api/v1/explain?url=/a")
READING += tuple(f"/api/v1/{name}" for name in ("status", "fleet", "group", "map"))


@pytest.fixture
async def exposed(cells, monkeypatch):
    """A cell that takes its admin port for open to other machines, though the test's is not."""
    monkeypatch.setattr(
        "edgeproxy.cell.cell.AccessControl",
        lambda _, token: AccessControl(Address("0.0.0.0", 1), token),
    )
    return await cells.start(toml=WITH_TOKEN)


@pytest.mark.parametrize(
    ("toml", "headers", "status"),
    [
        ("", {}, 202),
        ("", {"Host": "[::1]:9180"}, 202),
        ("", {"Origin": "https://page.test"}, 403),
        ("", {"Origin": "null", "Content-Type": "text/plain"}, 403),
        ("", {"Sec-Fetch-Site": "cross-site"}, 403),
        ("", {"Host": "rebound.example:9180"}, 403),
        ("", {"X-Forwarded-For": "192.0.2.1"}, 403),
        (WITH_TOKEN, {}, 401),
        (WITH_TOKEN, {"Authorization": "Bearer sesam\xe9"}, 401),
        (WITH_TOKEN, PASSWORD, 401),
        (WITH_TOKEN, BEARER | {"Origin": "https://page.test"}, 403),
        (WITH_TOKEN, BEARER | {"Via": "1.1 x", "Host": "cell.example"}, 202),
    ],
)
async def test_who_may_give_orders(cells, toml, headers, status):
    cell = await cells.start(toml=toml)
    for route in ("purge", "prefetch"):
        assert (await cell.api("POST", route, {"urls": ["/a"]}, headers))[0] == status
    assert (await cell.api("GET", "jobs", None, headers))[0] == (200 if status == 202 else status)
    assert await cell.metric("purges_total") == (status == 202)


async def test_an_open_port_needs_the_token_for_all_but_metrics_and_health(exposed):
    async def statuses(routes, headers=()):
        return {(await exposed.admin(route, headers)).status for route in routes}

    assert await statuses(("/metrics", "/healthz", "/readyz"), {"Host": "cell.example"}) == {200}
    assert await statuses((*READING, "/api/v1/jobs", "/metrics/../", "/unknown")) == {401}
    assert await statuses(READING, {"Authorization": "Basic !?\xe9"}) == {401}
    assert await statuses(READING, BEARER) | await statuses(READING, PASSWORD) == {200}
    assert (await exposed.admin("/")).headers["www-authenticate"].startswith("Basic ")


async def test_a_page_cannot_read_the_status_through_a_domain_of_its_own(cell):
    for route in READING:
        assert (await cell.admin(route, {"Host": "rebound.example"})).status == 403
        assert (await cell.admin(route, {"Host": "127.0.0.1:9180"})).status == 200


async def test_a_purge_cannot_be_made_by_a_link_or_be_preflighted(cell):
    assert (await cell.admin("/api/v1/purge?prefixes=/")).status == 405
    response = await cell.admin("/api/v1/purge", {"Origin": "https://page.test"}, "OPTIONS")
    assert (response.status, "access-control-allow-origin" in response.headers) == (403, False)


@pytest.mark.parametrize(
    ("flags", "variables", "message"),
    [
        ("--admin 0.0.0.0:9180", {}, "so it needs a token"),
        ("--admin [::]:9180", {}, "so it needs a token"),
        ("--admin cell.example:9180", {"ADMIN_TOKEN": "short"}, "admin_token could be guessed"),
        ("--cluster 127.0.0.1:1", {}, "needs the group's secret"),
        ("--cluster 127.0.0.1:1", {"PREVIOUS_SECRET": LONG}, "needs the group's secret"),
        ("--cluster 0.0.0.0:1", {"SECRET": "short"}, "secret could be guessed"),
        ("--cluster 0.0.0.0:1", {"SECRET": LONG, "PREVIOUS_SECRET": "x"}, "previous_secret could"),
        ("", {"SECRET": TOKEN, "ADMIN_TOKEN": TOKEN}, "must not be the group's secret"),
        ("--cluster [::1]:1 --cluster-cert a.pem", {"SECRET": LONG}, "needs cluster_ca_file"),
        ("--cluster [::1]:1 --cluster-ca-file a.pem", {"SECRET": LONG}, "needs cluster_cert"),
        ("--cluster [::1]:1 --registry redis://r.example", {"SECRET": LONG}, "needs a password"),
        ("--registry redis://:hunter2@r.example", {}, "any user can read a command line"),
        ("", {"REGISTRY": "http://:hunter2@r.example"}, "EDGEPROXY_REGISTRY: must be redis://"),
        ("--registry redis://localhost", {}, "registry needs cluster"),
        ("--peer-dns cells.example:1", {}, "peer_dns needs cluster"),
        ("--registry-ca-file a.pem", {}, "only a rediss:// registry uses TLS"),
        ("--purge-bound 0", {}, "must be at least 1s"),
    ],
)
def test_an_unsafe_combination_is_refused_with_its_reason(flags, variables, message):
    environment = {f"EDGEPROXY_{key}": value for key, value in variables.items()}
    with pytest.raises(UserError, match=message) as refusal:
        config_from(["--origin", "http://origin.test", *flags.split()], environment)
    assert "hunter2" not in str(refusal.value)


async def test_a_reload_cannot_take_the_guard_from_a_port_that_is_open(cells, caplog):
    cell = await cells.start(secret=None, toml="cluster = '127.0.0.1:0'\nsecret = 'x'")
    await cell.reload_with("")
    assert await cell.metric("config_reloads_total", result="rejected") == 1
    assert "needs the group's secret" in caplog.text
