"""The flags for a trace, on which the test origin and a replay must agree."""

import argparse

from edgeproxy.cli.flags import whole_number
from edgeproxy.simulate.reading import add_reading_flags


def add_trace_flags(parser: argparse.ArgumentParser, use: str) -> None:
    # Locust's page shows no flag of a group, and could not pass on a list.
    group = parser.add_argument_group("a trace")
    group.add_argument(
        "--trace",
        action="append",
        default=[],
        metavar="FILE",
        help=f"{use}: a log or a table, as for simulate; repeat for each",
    )
    group.add_argument(
        "--shrink",
        type=whole_number(1, 10**9),
        default=1,
        metavar="DIVISOR",
        help="divide every size by this, at the test origin and in its replay alike",
    )
    add_reading_flags(parser)
