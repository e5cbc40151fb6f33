"""Finds a file's format from its first lines, and hands it to that format's reader."""

import itertools
import re
from collections.abc import Iterator

from edgeproxy.errors import UserError, errors_placed
from edgeproxy.simulate.reading.columns import layout_of
from edgeproxy.simulate.reading.findings import Findings, example
from edgeproxy.simulate.reading.json_lines import JsonLinesReader, json_object
from edgeproxy.simulate.reading.logs import COMBINED, SQUID, read_log
from edgeproxy.simulate.reading.options import ReadOptions
from edgeproxy.simulate.reading.rows import Rows, is_blank_or_comment
from edgeproxy.simulate.reading.source import Lines
from edgeproxy.simulate.reading.tables import Header, TableReader, as_header

MAX_LINES_BEFORE_THE_FORMAT_SHOWS = 100
"""How many lines, not counting blank ones, are searched for a log line or a header."""

_IN_JSON = (None, "jsonl", "edgeproxy", "cloudflare", "cloudfront")
_IN_TABLES = (None, "csv", "edgeproxy", "cloudflare", "cloudfront")
_NO_TITLE = re.compile(r'sep=.|[\s,;|"]*', re.IGNORECASE)


def read_rows(batches: Iterator[Lines], options: ReadOptions, findings: Findings) -> Iterator[Rows]:
    passed: list[tuple[int, str]] = []
    for first_number, lines in batches:
        for index, line in enumerate(lines):
            if not line.strip():
                continue
            number = first_number + index
            earlier = [Lines(place, [text]) for place, text in passed]
            whole = itertools.chain(earlier, [Lines(number, lines[index:])], batches)
            if (rows := _as_log(line, whole, options, findings)) is not None:
                return rows
            header, following = as_header(line, options), lines[index + 1 :]
            is_table = options.format in _IN_TABLES and header.is_complete
            if is_table and not _is_prose(header, following[:10], options):
                _note_titles(passed, findings)
                rest = itertools.chain([Lines(number + 1, following)], batches)
                return TableReader(header, number, options, findings).read(rest)
            passed.append((number, line))
            if len(passed) == MAX_LINES_BEFORE_THE_FORMAT_SHOWS:
                raise _unrecognised(passed, options, findings)
    if all(is_blank_or_comment(line) for _, line in passed) and not findings.lines_judged:
        return iter(())
    raise _unrecognised(passed, options, findings)


def _as_log(
    line: str, batches: Iterator[Lines], options: ReadOptions, findings: Findings
) -> Iterator[Rows] | None:
    if options.format in _IN_JSON and json_object(line):
        return JsonLinesReader(options, findings).read(batches)
    for log in (COMBINED, SQUID):
        if options.format in (None, log.layout.format) and log.line.match(line):
            if options.columns:
                findings.note(
                    f"--column does not apply to {findings.file}, whose fields have no names.",
                    topic="unnamed fields",
                )
            return read_log(batches, log, findings)
    return None


def _is_prose(header: Header, following: list[str], options: ReadOptions) -> bool:
    """Whether a seeming header is only a title, such as "Requests by URL and size"."""
    later = (as_header(line, options) for line in following)
    is_outdone = any(each.is_complete and each.separator != " " for each in later)
    is_mostly_unknown = len(header.roles) * 2 <= len(header.names)
    return header.separator == " " and (is_outdone or is_mostly_unknown)


def _note_titles(passed: list[tuple[int, str]], findings: Findings) -> None:
    titles = [
        (number, line)
        for number, line in passed
        if not is_blank_or_comment(line) and not _NO_TITLE.fullmatch(line)
    ]
    if titles:
        number, line = titles[0]
        more = f" and {len(titles) - 1} more above the header" if titles[1:] else ""
        findings.note(
            f"{findings.place(number)} (`{example(line)}`){more} "
            f"{'were' if more else 'was'} taken for a title.",
            topic="title",
        )


def _unrecognised(
    passed: list[tuple[int, str]], options: ReadOptions, findings: Findings
) -> UserError:
    findings.refuse_if_mostly_malformed()
    if not passed or findings.lines_judged:
        return UserError(f"{findings.file} is not text; name its encoding with --encoding")
    number, line = next((each for each in passed if not is_blank_or_comment(each[1])), passed[0])
    if line.strip() in ("{", "["):
        return UserError(
            f"{findings.place(number)}: the JSON is spread over several lines; "
            "write one object a line, with jq -c"
        )
    if options.format in _IN_TABLES:
        headers = [(as_header(text, options), place) for place, text in passed]
        header, place = max(headers, key=lambda pair: len(pair[0].roles))
        if len(header.roles) > (header.separator == " "):
            with errors_placed(findings.place(place)):
                layout_of(header.names, "csv", options)
    start = f"{findings.place(number)}: `{example(line)}` is not"
    if options.format in (None, "csv"):
        return UserError(
            f"{start} a known log line or header; a table needs a header such as "
            "time,client,key,size, or its own names given with --column key=NAME --column size=NAME"
        )
    return UserError(f"{start} in the {options.format} format; correct or leave out --format")
