"""A trace through real cells, to hold against its simulation."""

from collections import Counter
from contextlib import AsyncExitStack

from edgeproxy.simulate.results import Score

LASTING = {"Cache-Control": "max-age=86400", "ETag": '"1"', "Accept-Ranges": "bytes"}
SOURCES = {"hit": "own", "sibling": "sibling", "origin": "origin", "collapsed": "origin"}


def simulated_shares(score: Score):
    ratios = (score.local_hit_ratio, score.sibling_hit_ratio, score.origin_ratio)
    return dict(zip(("own", "sibling", "origin"), ratios, strict=True))


async def live_shares(trace, terms, origin, group):
    """One request at a time. The cells plan by themselves, whenever they find a period over."""
    zeros = memoryview(bytes(max(trace.sizes)))
    for url, size in zip(trace.urls, trace.sizes, strict=True):
        origin.file(url, zeros[:size], LASTING)
    warming, counts = terms.warmup_requests(trace.request_count), Counter()
    async with AsyncExitStack() as stack:
        viewers = [await stack.enter_async_context(cell.connect()) for cell in group]
        for batch in trace.batches():
            for _, item, viewer, client in batch.tolist():
                response = await viewers[viewer % len(group)].request(
                    trace.urls[item], {"User-Agent": str(client)}
                )
                assert (response.status, len(response.body)) == (200, trace.sizes[item])
                counts[SOURCES[response.outcome]] += warming <= 0
                warming -= 1
    return {source: counts[source] / counts.total() for source in ("own", "sibling", "origin")}
