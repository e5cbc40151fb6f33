"""What a running group says of its plans: warnings, and predicted beside measured hits."""

import re

import pytest

from edgeproxy.group import messages
from edgeproxy.placement.plan import Figure, Plan, Report


async def test_every_cell_shows_a_warning_and_logs_it_once(origin, cells, caplog):
    origin.file(None)
    a, b = await cells.group(2, policy="stackelberg", set="price=1e9")
    for _ in range(2):
        await a.get("/x")
        await a.rounds.plan_now()
    plan = (await b.api("GET", "status"))[1]["plan"]
    [warning] = plan["warnings"]
    assert plan["version"] == 2
    assert "Lower the option price" in warning
    assert warning in (await b.admin("/")).body.decode()
    assert caplog.text.count(warning) == 2


async def test_a_warning_stays_text(cells, command, caplog):
    cell = await cells.start()
    plan = Plan(version=1, warnings=["<script>alert(1)</script>\x1b[2J\n"])
    plan.figures = [Figure("payment", "<b>news", 0.25)]
    await cell.follower.adopt(messages.encode(plan))
    page = (await cell.admin("/")).body.decode()
    _, printed, _ = await command("status", "--admin", cell.admin_address)
    assert "&lt;script&gt;alert(1)" in page
    assert "<td>&lt;b&gt;news</td><td>0.25</td>" in page
    assert "The policy warns: <script>" in printed
    assert "\x1b[2J" not in page + printed + caplog.text


async def test_predicted_hits_stand_beside_measured_ones(origin, cells, command):
    origin.file(None)
    cell = await cells.start(policy="closer")
    for paths in (["/x", "/x"], ["/x", "/x", "/x", "/new"]):
        await cell.outcomes(*paths)
        await cell.rounds.plan_now()
    plan = (await cell.api("GET", "status"))[1]["plan"]
    assert plan["last_predicted"] == {"own": 1, "sibling": 0}
    assert plan["measured"] == pytest.approx(plan["predicted"]) == {"own": 0.75, "sibling": 0}
    assert "<td>100.0%</td><td>75.0%</td>" in (await cell.admin("/")).body.decode()
    _, printed, _ = await command("status", "--admin", cell.admin_address)
    assert re.search(r"Own cell +100.0% +75.0% +75.0%", printed)


async def test_a_cell_reports_what_it_lacks_of_its_plan(origin, cells):
    origin.file(None)
    cell = await cells.start()
    await cell.get("/held")
    await cell.follower.report(10)
    keys = [b"/held", b"/never-asked-for"]
    plan = Plan(version=1, cells=[cell.name], keys=keys, holders=[b"\0"] * 2, sources=[b""] * 2)
    await cell.follower.adopt(messages.encode(plan))
    assert messages.decode(await cell.follower.report(10), Report).lacking == keys[1:]
