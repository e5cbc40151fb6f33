"""Tenants' quotas: whose an item is, and who makes way for it."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.errors import UserError
from edgeproxy.group import messages
from edgeproxy.placement.eviction_by_lru import LruEviction
from edgeproxy.placement.plan import Plan
from edgeproxy.plugin import Limits, Quota, Tenant
from edgeproxy.rules.tenants import TenantMap
from tests.support.cells import until

BLOCK = 4096
BY_HOST = """
policy = "kelly"
[policy_options.tenants]
films = "films.test"
"<news>" = "*.news.test"
"""
LISTING = '[[route]]\nhost = ["films.test", "alias.test"]\n[[route]]\nhost = "*.news.test"'
FORWARDING = "[[route]]\nforward_host = true"


@pytest.mark.parametrize(
    ("hosts", "key", "owner"),
    [
        ("", "/vod", 1),
        ("", "/vod/a slice=2", 1),
        ("", "/vod?q", 1),
        ("", "/vodka", 3),
        ("", "/x/vod/a", 3),
        ("a.test", "/vod/a", 0),
        ("other.test a.test", "/", 0),
        ("x.b.test", "/a.b/c", 2),
        ("x.b.test", "/aXb/c", 3),
        ("b.test", "/a.b/c", 3),
    ],
)
def test_an_item_is_the_first_matching_tenants(hosts, key, owner):
    tenants = [
        Tenant(name="by host", hosts=["A.test."]),
        Tenant(name="by path", paths=["/live", "/vod/"]),
        Tenant(name="by both", hosts=["*.b.test"], paths=["/a.b"]),
    ]
    assert TenantMap(tenants).owner(hosts, key) == owner


@pytest.mark.parametrize(
    ("quotas", "complaint"),
    [
        ([("a", 0.6), ("b", 0.6)], "add up to 1.2"),
        ([("a", 0.1), ("a", 0.1)], "'a' has 2 quotas"),
        ([("a", float("nan"))], "a share is 0 to 1"),
        ([("a\n", 0.1)], "printable"),
        ([(str(number), 0) for number in range(101)], "the limit is 100"),
    ],
)
def test_impossible_quotas_are_refused_from_a_policy_and_from_a_sibling(quotas, complaint):
    with pytest.raises(ValueError, match=complaint):
        Limits(quotas=[Quota(tenant=Tenant(name=name), share=share) for name, share in quotas])
    sent = {"limits": {"quotas": [{"tenant": {"name": n}, "share": share} for n, share in quotas]}}
    with pytest.raises(messages.MalformedMessage, match=complaint):
        messages.decode(messages.encode(sent), Plan)


keys = st.integers(0, 17)
splits = st.sampled_from([(10, 10, 10), (25, 5, 0), (0, 12, 18), ()])


@given(st.lists(keys | keys | st.frozensets(keys, max_size=4) | splits, max_size=120))
def test_a_newcomer_displaces_only_its_owners_items_or_those_beyond_a_quota(steps):
    retention, held, plan, quotas = LruEviction(capacity=30), set(), frozenset(), ()

    def size(key):
        return key // 3 + 1

    def used_by(owner):
        return sum(size(key) for key in held if key % 3 == owner)

    for step in steps:
        if isinstance(step, frozenset):
            retention.follow(plan := step)
        elif step == ():
            retention.forget_owners()
            quotas = ()
        elif isinstance(step, tuple):
            retention.set_quotas(quotas := step)
            for key in retention.unowned():
                retention.assign(key, key % 3)
        elif step in held:
            retention.touch(step)
        elif retention.accepts(step, size(step), owner := step % 3 if quotas else None):
            before = [used_by(each) for each in range(3)]
            victims = retention.admit(step, size(step), owner)
            held = held - set(victims) | {step}
            assert plan.isdisjoint(victims)
            is_plan_within = all(each.planned_bytes <= each.quota for each in retention.shares)
            if quotas and is_plan_within:
                assert used_by(owner) <= max(quotas[owner], before[owner])
                assert all(v % 3 == owner or before[v % 3] > quotas[v % 3] for v in victims)
        assert retention.used == sum(map(size, held)) <= 30
        assert retention.planned_bytes == sum(map(size, held & plan))
        assert [each.used for each in retention.shares] == list(map(used_by, range(len(quotas))))


@pytest.mark.parametrize("routes", [LISTING, FORWARDING])
async def test_tenants_by_host_keep_their_content_through_plans_and_a_restart(
    origin, cells, routes
):
    cell = await cells.start(capacity=20 * BLOCK, toml=BY_HOST + routes)
    origin.file(None)
    films = ["/1", "/2", "/3"]

    async def films_after_a_flood():
        for _ in range(30):
            await cell.get(f"/{len(origin.requests)}", {"Host": "www.news.test"})
        return await cell.outcomes(*films, headers={"Host": "Films.test:8080"})

    assert await films_after_a_flood() == ["origin"] * 3
    assert await films_after_a_flood() == ["hit"] * 3
    await cell.rounds.plan_now()
    assert await cell.metric("plan_figure", figure="missed_rate", of="films") > 0
    assert await films_after_a_flood() == ["hit"] * 3

    await cell.restart()
    await until(lambda: cell.status().tenants[0].bytes == 3 * BLOCK)
    assert await films_after_a_flood() == ["hit"] * 3
    assert b"<td>&lt;news&gt;</td>" in (await cell.admin("/")).body


async def test_a_tenant_whose_host_no_route_tells_apart_is_refused(cells):
    with pytest.raises(
        UserError, match=r"tenant 'films': no route keeps the content of films\.test"
    ):
        await cells.start(toml=BY_HOST)


async def test_a_plan_without_limits_lifts_them(origin, cells):
    cell = await cells.start(capacity=20 * BLOCK, policy="kelly", set="tenants.a.max_bid=0")
    origin.file("/a")
    assert await cell.outcomes("/a", "/a") == ["origin", "origin"]
    await cell.follower.adopt(messages.encode(Plan(version=1)))
    assert await cell.outcomes("/a", "/a") == ["origin", "hit"]
    assert cell.status().tenants == []
