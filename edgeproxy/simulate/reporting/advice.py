"""Answers to two questions: how much backhaul is saved, and how large a cell should be."""

from collections.abc import Iterator, Sequence

from edgeproxy.simulate.reporting.words import describe_layout, format_delay
from edgeproxy.simulate.results import Score, TraceSummary
from edgeproxy.units import format_size

FEWEST_BYTES_POLICY = "adaptive:objective=bytes"
ENOUGH = 0.9
"""A cell is large enough if it saves this share of what unlimited capacity would save."""


def most_saving(trace: TraceSummary) -> float:
    return 1 - trace.unavoidable_bytes / trace.counted_bytes if trace.counted_bytes else 0.0


def large_enough(by_capacity: Sequence[Score], trace: TraceSummary) -> Score | None:
    wanted = ENOUGH * most_saving(trace)
    return next((each for each in by_capacity if each.backhaul_saved >= wanted), None)


def on_backhaul(lead: Score, others: Sequence[Score], trace: TraceSummary) -> Iterator[str]:
    yield (
        f"With {describe_layout(lead.layout)}, {lead.policy} fetches "
        f"{format_size(lead.origin_bytes)} from the origin to serve "
        f"{format_size(trace.counted_bytes)}, at a mean delay of {format_delay(lead.mean_delay_s)}."
    )
    if seconds := trace.counted_seconds:
        yield (
            f"The link carries a mean of {_bit_rate(lead.origin_bytes / seconds)} "
            f"in place of {_bit_rate(trace.counted_bytes / seconds)}."
        )
    if others:
        rival = min(others, key=lambda each: each.origin_bytes)
        yield (
            f"Of the other policies, {rival.policy} fetches least: "
            f"{format_size(rival.origin_bytes)}, at {format_delay(rival.mean_delay_s)}."
        )
        tried = {each.policy for each in others}
        if (
            lead.policy == "adaptive"
            and rival.origin_bytes < lead.origin_bytes
            and FEWEST_BYTES_POLICY not in tried
        ):
            yield f"If bytes matter more than delay, try {FEWEST_BYTES_POLICY}."


def on_size(by_capacity: Sequence[Score], trace: TraceSummary) -> tuple[str, str]:
    """Says how large a cell should be: the answer in a few words, and its reason."""
    most, largest = most_saving(trace), by_capacity[-1]
    if most <= 0:
        return "No size helps", "After the warm-up, no item is asked for that was seen before."
    ceiling = f"Unlimited room would save {most:.1%}, since each item must be fetched once."
    enough = large_enough(by_capacity, trace)
    if enough is None:
        return (
            f"Over {format_size(largest.capacity_bytes)}",
            f"{ceiling} The largest size tried saves {largest.backhaul_saved:.1%}, "
            f"short of {ENOUGH:.0%} of that, so more room still pays.",
        )
    return (
        format_size(enough.capacity_bytes) + " or less" * (enough is by_capacity[0]),
        f"{ceiling} This is the smallest size tried that gets {ENOUGH:.0%} of that: "
        f"it saves {enough.backhaul_saved:.1%}.",
    )


def _bit_rate(bytes_a_second: float) -> str:
    return format_size(8 * bytes_a_second).replace("B", "bit/s")
