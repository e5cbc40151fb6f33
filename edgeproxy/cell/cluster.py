"""What siblings may ask of this cell, besides items."""

import asyncio
from collections.abc import Callable

from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.group.messages import Hello, Invalidate, ReportWanted, Status
from edgeproxy.group.port import Answerer, Decline
from edgeproxy.jobs.orders import Busy
from edgeproxy.observe.status import CellSummary
from edgeproxy.planning.follower import PlanFollower
from edgeproxy.proxy.cache import Cache
from edgeproxy.purge.group_sync import GroupSync


def answerers(
    group: Group,
    cache: Cache,
    follower: PlanFollower,
    purges: GroupSync,
    summarise: Callable[[], CellSummary],
) -> dict[str, Answerer]:
    async def hello(message: bytes) -> bytes:
        group.greeted_by(messages.decode(message, Hello))
        return group.hello()

    async def invalidate(message: bytes) -> bytes:
        cache.invalidate(messages.decode(message, Invalidate).resources)
        return b""

    async def purge(message: bytes) -> bytes:
        try:
            return await purges.answer_purge(message)
        except Busy as error:
            raise Decline(Status.BUSY, str(error)) from None

    async def report(message: bytes) -> bytes:
        encoded = await follower.report(messages.decode(message, ReportWanted).max_items)
        return await asyncio.to_thread(messages.pack, encoded)

    async def plan(message: bytes) -> bytes:
        await follower.adopt(await asyncio.to_thread(messages.unpack, message))
        return b""

    async def latest_plan(_: bytes) -> bytes:
        return await follower.packed_plan()

    async def summary(_: bytes) -> bytes:
        return messages.encode(summarise())

    return {
        messages.HELLO: hello,
        messages.INVALIDATE: invalidate,
        messages.PURGE: purge,
        messages.PURGE_IDS: purges.answer_ids,
        messages.PURGE_ORDERS: purges.answer_orders,
        messages.REPORT: report,
        messages.PLAN: plan,
        messages.LATEST_PLAN: latest_plan,
        messages.SUMMARY: summary,
    }
