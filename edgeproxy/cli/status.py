"""`edgeproxy status`: what a running cell says of itself and its group."""

import argparse
import asyncio
import os
import sys
from contextlib import suppress
from itertools import groupby
from urllib.parse import quote

import msgspec

from edgeproxy.admin.status.views import Explanation, GroupView, ItemMap
from edgeproxy.admin.status.words import state_of
from edgeproxy.cli.remote import RemoteCell
from edgeproxy.cli.status_views import (
    away_paragraphs,
    backhaul_paragraphs,
    explanation_paragraphs,
    group_paragraphs,
    map_paragraphs,
    plan_paragraphs,
    saving_paragraphs,
)
from edgeproxy.cli.tables import print_text, table
from edgeproxy.config import Config
from edgeproxy.config.route_values import as_sent
from edgeproxy.config.sources import add_admin_flags, add_registry_flags, load_access
from edgeproxy.errors import UserError, did_you_mean, printable
from edgeproxy.fleet.registry import Registry, RegistryError
from edgeproxy.jobs.orders import parse_url
from edgeproxy.network.resolver import Resolver
from edgeproxy.observe.status import CellStatus, CellSummary, FleetStatus
from edgeproxy.units import format_size

MAX_CELLS_LISTED = 250


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "url",
        nargs="?",
        metavar="URL",
        help="explain this path or URL instead: its key, who holds it, and why",
    )
    parser.add_argument("--group", metavar="NAME", help="show only this group")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_admin_flags(parser)
    add_registry_flags(parser)
    parser.epilog = (
        "With --registry no cell is asked. The exit status is 1 if a cell that is shown is down "
        "or cut off, or if the cell cannot reach its registry."
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.url is not None:
        return _explain(arguments)
    cell, fleet, view, item_map, problem = None, None, None, None, ""
    if arguments.registry:
        fleet = asyncio.run(_from_registry(load_access(arguments, os.environ)))
    else:
        remote = RemoteCell(arguments)
        cell = remote.call("GET", "status", CellStatus)
        try:
            fleet = remote.call("GET", "fleet", FleetStatus)
        except UserError as error:
            problem = str(error)
        if arguments.group in (None, cell.group):
            with suppress(UserError):  # An older release has neither.
                view = remote.call("GET", "group", GroupView)
                item_map = remote.call("GET", "map", ItemMap)
    if fleet is not None and arguments.group is not None:
        fleet.cells = _only_group(fleet.cells, arguments.group)
    if arguments.json:
        shown = {"cell": cell, "fleet": fleet, "group": view, "map": item_map}
        print(msgspec.json.encode(shown).decode())
    else:
        parts = [_headline(cell)] if cell else []
        parts += [*away_paragraphs(view), *saving_paragraphs(view)] if view else []
        parts += _fleet_tables(fleet) if fleet else [_siblings_table(cell)] if cell else []
        parts += [*group_paragraphs(view), *backhaul_paragraphs(view)] if view else []
        parts += (
            plan_paragraphs(cell.plan) if cell and arguments.group in (None, cell.group) else []
        )
        parts += map_paragraphs(item_map) if item_map else []
        print_text("\n\n".join(parts))
    if fleet is None:
        print(f"the fleet cannot be shown: {problem}", file=sys.stderr)
    return 0 if fleet and all(each.up and not each.cut_off for each in fleet.cells) else 1


def _explain(arguments: argparse.Namespace) -> int:
    if arguments.registry or arguments.group:
        raise UserError("a URL is explained by one cell for its own group: name it with --admin")
    try:
        parse_url(arguments.url)
    except ValueError as error:
        raise UserError(str(error)) from None
    route = f"explain?url={quote(as_sent(arguments.url.strip()))}"
    explanation = RemoteCell(arguments).call("GET", route, Explanation)
    if arguments.json:
        print(msgspec.json.encode(explanation).decode())
    else:
        print_text("\n\n".join(explanation_paragraphs(explanation)))
    return 0


async def _from_registry(access: Config) -> FleetStatus:
    registry = Registry(access, Resolver())
    try:
        return FleetStatus(str(registry.url), await registry.cells())
    except RegistryError as error:
        raise UserError(str(error)) from None
    finally:
        await registry.close()


def _only_group(cells: list[CellSummary], group: str) -> list[CellSummary]:
    groups = {each.group for each in cells}
    if group not in groups:
        raise UserError(f"--group: no cell is in {group!r}{did_you_mean(group, groups)}")
    return [each for each in cells if each.group == group]


def _headline(cell: CellStatus) -> str:
    state = "serves" if cell.ready else "is starting or stopping, in front of"
    plan = f"plan {cell.plan.version} by {cell.plan.planner}" if cell.plan.version else "no plan"
    return printable(f"{cell.name} of the group {cell.group} {state} {cell.origin}; {plan}")


def _siblings_table(cell: CellStatus) -> str:
    rows = [(s.name or "unknown", s.address, "up" if s.up else "down") for s in cell.siblings]
    return table([("Sibling", "Address", "State"), *rows])


def _fleet_tables(fleet: FleetStatus) -> list[str]:
    if not fleet.cells:
        return [f"No cell has checked in with {fleet.registry}."]
    groups = {name: list(cells) for name, cells in groupby(fleet.cells, lambda each: each.group)}
    totals = ("Held", "Capacity", "Requests", "Own", "Sibling")
    parts = []
    if len(groups) > 1:
        rows = [
            (name, f"{sum(each.up for each in cells)} of {len(cells)}", *_totals(cells))
            for name, cells in groups.items()
        ]
        parts.append(table([("Group", "Cells up", *totals), *rows], right=range(1, 7)))
    if len(groups) > 1 and len(fleet.cells) > MAX_CELLS_LISTED:
        return [*parts, "For the cells of one group, add --group NAME."]
    columns = ("Group", "Cell", "Address", "State", "Release", "Siblings", "Plan", *totals)
    return [*parts, table([columns, *map(_row, fleet.cells)], right=range(5, 12))]


def _row(cell: CellSummary) -> tuple[str, ...]:
    state = state_of(cell)
    if not cell.up:
        return (cell.group, cell.name, cell.address, state, *[""] * 8)
    counts = (str(cell.siblings_up), str(cell.plan_version))
    return (cell.group, cell.name, cell.address, state, cell.version, *counts, *_totals([cell]))


def _totals(cells: list[CellSummary]) -> tuple[str, ...]:
    cells = [each for each in cells if each.up]
    requests = sum(each.requests for each in cells)
    hits = (sum(each.hits for each in cells), sum(each.sibling_hits for each in cells))
    return (
        format_size(sum(each.bytes for each in cells)),
        format_size(sum(each.capacity_bytes for each in cells)),
        f"{requests:,}",
        *(f"{count / requests:.1%}" if requests else "-" for count in hits),
    )
