"""Reads logs with a fixed order of fields: the combined format and Squid's."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from edgeproxy.simulate.reading.columns import Columns
from edgeproxy.simulate.reading.findings import Findings, Reason
from edgeproxy.simulate.reading.rows import Rows, is_blank_or_comment
from edgeproxy.simulate.reading.source import Lines


class LogFormat(NamedTuple):
    layout: Columns
    line: re.Pattern[str]
    """The pattern of a line, with groups named after roles. It never matches across lines."""


COMBINED = LogFormat(
    Columns(format="combined"),
    re.compile(
        r"""^[ \t]*+
        (?:(?P<host>[^ ,\n]++)[ ](?=[^ \n]++[ ]-[ ][^\[\n]))?  # Apache's vhost_combined
        (?P<client>[^ ,\n]++)(?:,[ ]?[^ ,\n]++)*+[ ]++  # the first of a forwarded list
        (?:-[ ][^\[\n]*+|[^ \n]++[ ][^ \n]++[ ])
        \[(?P<time>[^\]\n]++)\][ ]++
        "(?:(?P<method>[A-Za-z]++)[ ](?P<key>(?:[^ "\\\n]++|\\.|[ ](?!HTTP/))++))?
        (?:[ ]HTTP/1\.1|(?:[^"\\\n]++|\\.)*+)"[ ]++
        (?P<status>\d{3}|-)[ ]++(?P<bytes>-?\d++|-)(?![^ \t\n]).*+
        """,
        re.MULTILINE | re.VERBOSE | re.ASCII,
    ),
)
SQUID = LogFormat(
    Columns(format="squid", counts_headers=True),
    re.compile(
        r"""^[ \t]*+
        (?P<time>\d++\.\d++)[ ]++(?P<elapsed>-?\d++)[ ]++(?P<client>[^ \n]++)[ ]++
        (?P<outcome>[A-Z_]++)/(?P<status>\d{1,3})[ ]++(?P<bytes>-?\d++)[ ]++
        (?P<method>[^ \n]++)[ ]++(?P<key>[^ \n]++(?:[ ][^ \n]++)*?)[ ]++
        [^ \n]++[ ]++[A-Z_]++/.*+
        """,
        re.MULTILINE | re.VERBOSE | re.ASCII,
    ),
)


def read_log(batches: Iterable[Lines], log: LogFormat, findings: Findings) -> Iterator[Rows]:
    stride = log.line.groups + 1
    for first_number, lines in batches:
        numbers: range | list[int] = range(first_number, first_number + len(lines))
        # One split cuts the whole batch, and leaves what did not match between the groups.
        parts = log.line.split("\n".join(lines))
        if len(parts) // stride < len(lines):
            numbers = _matched_numbers(parts[::stride], Lines(first_number, lines), findings)
            lines = [lines[number - first_number] for number in numbers]
        columns = {role: parts[group::stride] for role, group in log.line.groupindex.items()}
        for role in ("host", "method", "key"):
            if None in columns.get(role, ()):
                columns[role] = [value or "" for value in columns[role]]
        if "-" in columns["bytes"]:
            columns["bytes"] = ["0" if value == "-" else value for value in columns["bytes"]]
        yield Rows(log.layout, numbers, lines, columns, findings)


def _matched_numbers(gaps: list[str], batch: Lines, findings: Findings) -> list[int]:
    """Returns the numbers of the lines that matched, and counts the others as skipped."""
    numbers, number = [], batch.first_number
    for gap in gaps[:-1]:
        number += gap.count("\n")
        numbers.append(number)
    matched = set(numbers)
    for number, line in enumerate(batch.texts, batch.first_number):
        if number not in matched and not is_blank_or_comment(line):
            findings.skip(Reason.MISSHAPEN, number, line)
    return numbers
