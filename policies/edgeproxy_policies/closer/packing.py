"""Rounding (Phase III): turns the ranked offers into whole copies in particular cells.

Copies are placed strictly by rank, so one is turned away only when better ones have taken the
room. Before that, room is booked for the copies that the fractional optimum wants. A booking never
keeps a better copy out. It steers it to another cell, which is what leaves room for the replicated
items everywhere and lets single copies stay where they are.
"""

import numpy as np

from edgeproxy.plugin import IntArray
from edgeproxy_policies.closer.holdings import Holdings, count_copies, no_holdings
from edgeproxy_policies.closer.model import Catalogue, Offers, Ranking, find_cut
from edgeproxy_policies.jit import run_kernel

_SHIFT_SWEEPS = 4


def pack(catalogue: Catalogue, offers: Offers, held: Holdings, *, may_fetch: bool) -> Holdings:
    """Fill the cells, preferring the copies in `held`; without `may_fetch`, using only those."""
    work = len(catalogue.size) * len(catalogue.capacity)
    copies = count_copies(held)
    ranked = offers.favouring(copies)
    if not may_fetch:
        ranked = ranked[copies[ranked >> 1] > 0]
    capacity = catalogue.capacity - catalogue.capacity % offers.size_unit
    cut, copies_at_cut = find_cut(capacity, catalogue.size, ranked)
    allowed = np.full_like(held, 0xFF) if may_fetch else held

    wanted = ranked[: cut + 1]
    replicated = wanted[wanted & 1 == 1] >> 1
    replica_counts = np.full(len(replicated), len(catalogue.capacity))
    if copies_at_cut:
        replica_counts[-1] = copies_at_cut

    is_settled = copies == 0
    is_settled[replicated] = True
    singles = wanted[~is_settled[wanted >> 1]] >> 1
    # Items with the fewest holders choose first, since the others have somewhere else to stay.
    singles = singles[np.argsort(copies[singles], kind="stable")]

    size = catalogue.size
    booked, placed = no_holdings(catalogue), no_holdings(catalogue)
    unbooked, room = capacity.copy(), capacity.copy()
    run_kernel(
        _book_replicas, replicated, replica_counts, size, held, allowed, booked, unbooked, work=work
    )
    run_kernel(_book_singles, singles, not may_fetch, size, held, booked, unbooked, work=work)
    if not may_fetch:
        movable = np.flatnonzero(count_copies(held & ~booked) * count_copies(booked))
        run_kernel(_shift_bookings, movable, size, held, booked, unbooked, work=work)
    run_kernel(_place, ranked, size, held, allowed, booked, unbooked, room, placed, work=work)
    return placed


def _book_replicas(
    items: IntArray,
    counts: IntArray,
    size: IntArray,
    held: Holdings,
    allowed: Holdings,
    booked: Holdings,
    unbooked: IntArray,
) -> None:
    """Book each item in up to its count of cells, starting with those that hold it."""
    for position, item in enumerate(items):
        missing = counts[position]
        for among in (held, allowed):
            for cell in range(len(unbooked)):
                byte, bit = cell >> 3, 1 << (cell & 7)
                is_open = among[item, byte] & ~booked[item, byte] & bit
                if is_open and missing > 0 and unbooked[cell] >= size[item]:
                    booked[item, byte] |= bit
                    unbooked[cell] -= size[item]
                    missing -= 1


def _book_singles(
    items: IntArray,
    may_overbook: bool,
    size: IntArray,
    held: Holdings,
    booked: Holdings,
    unbooked: IntArray,
) -> None:
    """Book each item in the emptiest of the cells that hold it."""
    for item in items:
        best = -1
        for byte in range(held.shape[1]):
            for cell in range(8 * byte, 8 * byte + 8 if held[item, byte] else 0):
                is_holder = held[item, byte] & (1 << (cell & 7))
                if is_holder and (best < 0 or unbooked[cell] > unbooked[best]):
                    best = cell
        if may_overbook or unbooked[best] >= size[item]:
            booked[item, best >> 3] |= 1 << (best & 7)
            unbooked[best] -= size[item]


def _shift_bookings(
    items: IntArray, size: IntArray, held: Holdings, booked: Holdings, unbooked: IntArray
) -> None:
    """Relieve overbooked cells by rebooking items in other cells that hold them too.

    A shift that only passes the excess on is made as well: the next cell may be able to shed it.
    """
    for _ in range(_SHIFT_SWEEPS):
        for item in items:
            source, target = -1, -1
            for cell in range(len(unbooked)):
                byte, bit = cell >> 3, 1 << (cell & 7)
                if booked[item, byte] & bit:
                    if source < 0 or unbooked[cell] < unbooked[source]:
                        source = cell
                elif held[item, byte] & bit and (target < 0 or unbooked[cell] > unbooked[target]):
                    target = cell
            if unbooked[source] < 0 and unbooked[target] - size[item] >= unbooked[source]:
                booked[item, source >> 3] ^= 1 << (source & 7)
                booked[item, target >> 3] ^= 1 << (target & 7)
                unbooked[source] += size[item]
                unbooked[target] -= size[item]
        if min(unbooked) >= 0:
            break


def _place(
    ranked: Ranking,
    size: IntArray,
    held: Holdings,
    allowed: Holdings,
    booked: Holdings,
    unbooked: IntArray,
    room: IntArray,
    placed: Holdings,
) -> None:
    """Take every offer that still fits. Those past the cut fill what rounding leaves over."""
    cell_count = len(room)
    most_room = max(room)
    for offer in ranked:
        item = offer >> 1
        item_size = size[item]
        if item_size > most_room:
            continue

        start, stop = 0, cell_count
        if offer & 1 == 0:
            best, best_merit = -1, -1
            # Best is its own booking, then room that nobody booked; either, without a fetch.
            for attempt in range(2):
                for byte in range(held.shape[1] if best < 0 else 0):
                    among = allowed[item, byte] if attempt else booked[item, byte]
                    for cell in range(8 * byte, min(8 * byte + 8, cell_count) if among else 0):
                        bit = 1 << (cell & 7)
                        if not among & bit or room[cell] < item_size:
                            continue
                        merit = 2 if attempt and unbooked[cell] >= item_size else 0
                        if held[item, byte] & bit:
                            merit += 1
                        is_emptier = merit == best_merit and unbooked[cell] > unbooked[best]
                        if merit > best_merit or is_emptier:
                            best, best_merit = cell, merit
            if best < 0:
                continue
            start, stop = best, best + 1

        took_from_emptiest = False
        for cell in range(start, stop):
            byte, bit = cell >> 3, 1 << (cell & 7)
            if room[cell] >= item_size and allowed[item, byte] & ~placed[item, byte] & bit:
                took_from_emptiest |= room[cell] == most_room
                placed[item, byte] |= bit
                room[cell] -= item_size
                if not booked[item, byte] & bit:
                    unbooked[cell] -= item_size
        if took_from_emptiest:
            most_room = max(room)
