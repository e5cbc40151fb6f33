"""Metrics, health and status, and the reference pages that describe them."""

import json
import re

from edgeproxy.config.model import SETTINGS
from edgeproxy.config.sources import SECRETS
from edgeproxy.observe.outcome import Outcome


async def test_requests_bytes_and_delays_are_counted_by_outcome(origin, cell):
    origin.file("/a", b"12345")
    origin.fixed("/live", b"123")
    for path in ("/a", "/a", "/a", "/live"):
        await cell.get(path)
    for outcome, requests, size in (
        ("origin", 1, 5),
        ("hit", 2, 10),
        ("pass", 1, 3),
        ("stale", 0, 0),
    ):
        assert await cell.metric("requests_total", outcome=outcome) == requests
        assert await cell.metric("response_bytes_total", outcome=outcome) == size
        assert await cell.metric("first_byte_seconds_count", outcome=outcome) == requests
    assert await cell.metric("first_byte_seconds_bucket", outcome="hit", le="0.0001") <= 2
    assert await cell.metric("origin_bytes_total") == 8
    assert await cell.metric("store_bytes", tier="disk") == 4096


async def test_requests_add_no_series(origin, cell):
    origin.file(None)
    await cell.get("/first")
    before = {(sample.name, *sample.labels.values()) for sample in await cell.samples()}
    for number in range(20):
        await cell.get(f"/{number}", {"Host": f"h{number}"}, f"M{number}")
    assert {(sample.name, *sample.labels.values()) for sample in await cell.samples()} == before
    assert all(name.startswith("edgeproxy_") for name, *_ in before)


async def test_health_and_status_are_on_the_admin_port_only(origin, cells):
    cell = await cells.start(name="roof", origin=f"{origin.url}/<b>")
    for path in ("/healthz", "/readyz", "/metrics"):
        assert (await cell.admin(path)).status == 200
        assert (await cell.get(path)).status == 404
    status = json.loads((await cell.admin("/api/v1/status")).body)
    assert (status["name"], status["outcomes"]["pass"]["requests"]) == ("roof", 3)
    page = (await cell.admin("/")).body.decode()
    assert "/&lt;b&gt;" in page
    assert "<b>" not in page


async def test_the_reference_lists_every_metric_and_outcome(cell, pytestconfig):
    text = (pytestconfig.rootpath / "docs/reference/metrics.md").read_text()
    exposed = (await cell.admin("/metrics")).body.decode()
    names = set(re.findall(r"^# TYPE (edgeproxy_(?!process_)\w+)", exposed, re.MULTILINE))
    assert set(re.findall(r"^\| `(edgeproxy_\w+)`", text, re.MULTILINE)) == names
    assert all(f"| `{outcome}` |" in text for outcome in Outcome)


def test_the_reference_lists_every_setting_with_its_default(pytestconfig):
    text = (pytestconfig.rootpath / "docs/reference/settings.md").read_text()
    listed = dict(re.findall(r"^\| `(\w+)` \| `?([^|`]*)`? ?\|", text, re.MULTILINE))
    defaults = {key: setting.default or "" for key, setting in SETTINGS.items()}
    assert listed == defaults | dict.fromkeys((*SECRETS, "policy_options"), "")
