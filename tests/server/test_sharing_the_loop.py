"""The small parts that order and bound the loop's work."""

import asyncio
from itertools import count

from edgeproxy import pacing
from edgeproxy.rules import parse_cache
from edgeproxy.turn import Turn


async def test_a_turn_answers_before_it_writes_and_outlives_a_failure():
    turn, steps, failures = Turn(), [], []
    turn.loop.set_exception_handler(lambda _, context: failures.append(context["exception"]))
    turn.write(lambda: steps.append("early write"))
    turn.answer(lambda: 1 / 0)
    turn.answer(lambda: (steps.append("answer"), turn.write(lambda: steps.append("its write"))))
    await asyncio.sleep(0)
    assert steps == ["answer", "early write", "its write"]
    assert [type(each) for each in failures] == [ZeroDivisionError]


async def test_paced_work_is_whole_and_lets_others_in(monkeypatch):
    monkeypatch.setattr(pacing, "perf_counter", count().__next__)
    seen = []
    asyncio.get_running_loop().call_soon(seen.append, "other")
    async for batch in pacing.paced(range(100)):
        seen += batch
    assert seen == [*range(pacing.BATCH), "other", *range(pacing.BATCH, 100)]


def test_parsed_values_are_bounded_in_number_and_length():
    lengths = parse_cache.ParseCache(len)
    assert [lengths[bytes(size)] for size in range(2000)] == list(range(2000))
    assert len(lengths) <= parse_cache.MAX_VALUES
    assert max(map(len, lengths)) <= parse_cache.LONGEST_VALUE
