"""`edgeproxy purge`: removes content from a cell, its group and its fleet, or makes it stale."""

import argparse
import sys

import msgspec

from edgeproxy.cli.remote import RemoteCell, add_job_arguments, urls_given
from edgeproxy.errors import UserError, printable
from edgeproxy.jobs.orders import UNRECORDED, CellResult, JobStatus, PurgeOrder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--prefix",
        action="append",
        default=[],
        metavar="URL",
        help="every URL with this prefix; / for all; repeatable",
    )
    parser.add_argument(
        "--tag",
        action="append",
        default=[],
        help="everything with this tag in Surrogate-Key or Cache-Tag; repeatable",
    )
    parser.add_argument(
        "--soft", action="store_true", help="make copies stale instead of deleting them"
    )
    parser.add_argument(
        "--this-group", action="store_true", help="leave the other groups of the fleet alone"
    )
    add_job_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    order = PurgeOrder(
        urls=urls_given(arguments),
        prefixes=arguments.prefix,
        tags=arguments.tag,
        soft=arguments.soft,
        fleet=not arguments.this_group,
    )
    if not (order.urls or order.prefixes or order.tags):
        raise UserError("nothing to purge: give a URL, --prefix, --tag or --from")
    cell = RemoteCell(arguments)
    job = cell.start("purge", order)
    if not arguments.no_wait:
        job = cell.wait_for(job, _progress)
    print(msgspec.json.encode(job).decode() if arguments.json else _summary(job, order.soft))
    missed = [
        f"{_label(each, job)} {each.why}; "
        + ("it keeps trying" if UNRECORDED in each.why else "it catches up when it is back")
        for each in job.cells
        if not each.reached
    ]
    if job.fleet_problem:
        missed.append(f"{job.fleet_problem}; other groups catch up when it is back")
    for words in missed:
        print(f"not purged yet: {printable(words)}", file=sys.stderr)
    return 1 if missed or job.state in ("failed", "cancelled") else 0


def _label(cell: CellResult, job: JobStatus) -> str:
    return cell.name if cell.group == job.cells[0].group else f"{cell.group}/{cell.name}"


def _progress(job: JobStatus) -> str:
    return f"in force; {job.done:,} of {job.total:,} items checked, {job.purged:,} purged"


def _summary(job: JobStatus, soft: bool) -> str:
    reached = sum(each.reached for each in job.cells)
    group = f"; in force in {reached} of {len(job.cells)} cells" if len(job.cells) > 1 else ""
    if (groups := len({each.group for each in job.cells})) > 1:
        group += f" of {groups} groups"
    effect = "made stale" if soft else "deleted"
    return f"purge {job.id} {job.state}: items {effect} in this cell: {job.purged:,}{group}"
