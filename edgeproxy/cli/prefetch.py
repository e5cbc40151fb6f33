"""`edgeproxy prefetch`: has a running cell fetch URLs before viewers ask for them."""

import argparse
import sys

import msgspec

from edgeproxy.cli.remote import RemoteCell, add_job_arguments, urls_given
from edgeproxy.errors import UserError, printable
from edgeproxy.jobs.orders import JobStatus, PrefetchOrder
from edgeproxy.units import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-follow", action="store_true", help="fetch a manifest but not the URLs in it"
    )
    parser.add_argument(
        "--header",
        action="append",
        default=[],
        metavar="'NAME: VALUE'",
        help="send this, to select the variant that viewers will ask for; repeatable",
    )
    add_job_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    headers = dict(map(_header, arguments.header))
    order = PrefetchOrder(
        urls=urls_given(arguments), follow=not arguments.no_follow, headers=headers
    )
    if not order.urls:
        raise UserError("nothing to prefetch: give a URL or --from")
    cell = RemoteCell(arguments)
    job = cell.start("prefetch", order)
    try:
        job = job if arguments.no_wait else cell.wait_for(job, _progress)
    except KeyboardInterrupt:
        job = cell.cancel(job)
    for problem in job.problems:
        print(printable(f"{problem.url}: {problem.why}"), file=sys.stderr)
    summary = f"prefetch {job.id} {job.state}: {_progress(job)}"
    print(msgspec.json.encode(job).decode() if arguments.json else summary)
    fell_short = job.failed or job.skipped == job.total or job.state in ("failed", "cancelled")
    return 1 if fell_short else 0


def _header(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not colon:
        raise UserError(f"--header: {text!r} is not 'NAME: VALUE'")
    return name, value


def _progress(job: JobStatus) -> str:
    return (
        f"{job.done:,} of {job.total:,} URLs, {format_size(job.bytes)}, "
        f"{job.skipped:,} skipped, {job.failed:,} failed"
    )
