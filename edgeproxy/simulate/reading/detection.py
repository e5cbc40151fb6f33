"""Finds a file's format from its first lines, and hands it to that format's reader."""

import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial

from edgeproxy.errors import UserError, errors_placed
from edgeproxy.simulate.reading.columns import find_roles, layout_of
from edgeproxy.simulate.reading.custom import custom_log
from edgeproxy.simulate.reading.findings import Findings, example
from edgeproxy.simulate.reading.json_lines import JsonLinesReader, keys_of, roles_of
from edgeproxy.simulate.reading.log_formats import LOGS, LogFormat
from edgeproxy.simulate.reading.logs import LogReader
from edgeproxy.simulate.reading.messages import could_be_a_request, is_message
from edgeproxy.simulate.reading.names import missing_roles
from edgeproxy.simulate.reading.options import ReadOptions
from edgeproxy.simulate.reading.rows import Rows, is_blank_or_comment
from edgeproxy.simulate.reading.source import Lines
from edgeproxy.simulate.reading.tables import Header, TableReader, as_header
from edgeproxy.simulate.reading.wrappers import Unwrapper, unwrapped

MAX_LINES_BEFORE_THE_FORMAT_SHOWS = 100
"""How many lines, not counting blank ones, are searched for a log line or a header."""
MAX_CHARACTERS_OF_MESSAGES = 1 << 23
"""How much of other programs' messages may come before those, as in a system's log."""

_IN_JSON = (None, "jsonl", "edgeproxy", "cloudflare", "cloudfront")
_IN_TABLES = (None, "csv", "w3c", "edgeproxy", "cloudflare", "cloudfront")
_NO_TITLE = re.compile(r'sep=.|[\s,;|"]*', re.IGNORECASE)
_COLUMN_NAME = re.compile(r"[@_#]?[^\W\d][^/:=]*|")

Numbered = list[tuple[int, str]]


class Detector:
    """Reads each file in the format that it turns out to have. Raises UserError."""

    def __init__(self, options: ReadOptions, findings: Findings) -> None:
        self._options = options
        self._findings = findings
        self._logs = [log for log in LOGS if options.format in (None, log.layout.format)]
        self._may_be_json = options.format in _IN_JSON and options.log_format is None
        self._may_be_table = options.format in _IN_TABLES and options.log_format is None
        self._chosen = tuple(options.columns.items())
        if options.log_format is not None:
            if options.format:
                raise UserError("--log-format gives the format, so leave out --format")
            with errors_placed("--log-format"):
                self._logs = [custom_log(options.log_format, options.columns)]

    def rows(self, batches: Iterator[Lines]) -> Iterator[Rows]:
        passed: Numbered = []
        unknown: Numbered = []
        """The lines passed that are not plainly messages, without their wrappers."""
        unwrapper = self._unwrapper(lambda text: self._log_of(text) or self._is_json(text))
        characters, is_wrapped = 0, False
        for numbers, lines in batches:
            for index, (number, line) in enumerate(zip(numbers, lines, strict=True)):
                if not line.strip():
                    continue
                inside = unwrapper.open(line)
                is_wrapped |= any(text != line for text, _ in inside) and not is_message(line)
                if text := next((text for text, is_accepted in inside if is_accepted), None):
                    earlier = [at for at, _ in passed], [each for _, each in passed]
                    first = Lines([*earlier[0], *numbers[index:]], earlier[1] + lines[index:])
                    is_wrapped |= text != line
                    return self._log_rows(text, is_wrapped, itertools.chain([first], batches))
                if self._may_be_table and len(passed) < MAX_LINES_BEFORE_THE_FORMAT_SHOWS:
                    header, following = as_header(line, self._options), lines[index + 1 :]
                    if header.is_complete and not self._is_prose(header, following[:10]):
                        rest = itertools.chain([Lines(numbers[index + 1 :], following)], batches)
                        return self._table_rows(header, number, passed, rest)
                passed.append((number, line))
                characters += len(line) + 50
                unknown += [(number, text) for text, _ in inside if not _is_noise(text, line)]
                if (
                    len(unknown) >= MAX_LINES_BEFORE_THE_FORMAT_SHOWS
                    or characters > MAX_CHARACTERS_OF_MESSAGES
                ):
                    raise self._unrecognised(passed, unknown)
        if all(is_blank_or_comment(line) for _, line in passed) and not self._findings.lines_judged:
            return iter(())
        raise self._unrecognised(passed, unknown)

    def _unwrapper(self, accepts: Callable[[str], object]) -> Unwrapper:
        return Unwrapper(accepts, [name for _, name in self._chosen if name])

    def _log_of(self, line: str) -> LogFormat | None:
        return next((log for log in self._logs if log.line.match(line)), None)

    def _is_json(self, line: str) -> bool:
        return self._may_be_json and not missing_roles(roles_of(keys_of(line), self._chosen))

    def _log_rows(self, line: str, is_wrapped: bool, batches: Iterator[Lines]) -> Iterator[Rows]:
        findings = self._findings
        inner = partial(unwrapped, batches, findings=findings, is_wrapped=is_wrapped)
        if self._is_json(line):
            wants_times = not roles_of(keys_of(line), self._chosen).keys() & {"time", "date"}
            lines = inner(partial(self._unwrapper, self._is_json), wants_times=wants_times)
            return JsonLinesReader(self._options, findings).read(lines)
        log = self._log_of(line)
        assert log is not None
        if self._chosen and not log.layout.names:
            findings.note(
                f"--column does not apply to {findings.file}, whose fields have no names.",
                topic="unnamed fields",
            )
        lines = inner(partial(self._unwrapper, log.line.match), wants_times=False)
        return LogReader(log, findings).read(lines)

    def _table_rows(
        self, header: Header, number: int, passed: Numbered, batches: Iterator[Lines]
    ) -> Iterator[Rows]:
        _note_titles(passed, self._findings)
        # CloudFront's logs are in the W3C's format too, but do not name their software.
        container = "w3c" if any(line.startswith("#Software:") for _, line in passed) else "csv"
        return TableReader(header, number, container, self._options, self._findings).read(batches)

    def _is_prose(self, header: Header, following: list[str]) -> bool:
        """Whether a seeming header is only a title, such as "Requests by URL and size"."""
        later = (as_header(line, self._options) for line in following)
        is_outdone = any(each.is_complete and each.separator != " " for each in later)
        is_mostly_unknown = len(header.roles) * 2 <= len(header.names)
        return header.separator == " " and (is_outdone or is_mostly_unknown)

    def _unrecognised(self, passed: Numbered, unknown: Numbered) -> UserError:
        findings, options = self._findings, self._options
        findings.refuse_if_mostly_malformed()
        if not passed or findings.lines_judged:
            return UserError(f"{findings.file} is not text; name its encoding with --encoding")
        written, passed = dict(passed), passed[:MAX_LINES_BEFORE_THE_FORMAT_SHOWS]
        number, line = next(
            (pair for pair in passed if not is_blank_or_comment(pair[1])), passed[0]
        )
        if line.strip() in ("{", "["):
            return UserError(
                f"{findings.place(number)}: the JSON is spread over several lines; "
                "write one object a line, with jq -c"
            )
        requests = [pair for pair in unknown if could_be_a_request(pair[1])]
        if self._may_be_json:
            self._explain_keys(requests or passed)
        if self._may_be_table:
            self._explain_columns(passed)
        number = requests[0][0] if requests else number
        start = f"{findings.place(number)}: `{example(written[number])}`"
        if is_message(written[number]):
            return UserError(f"{start} is a message, and no request follows; give an access log")
        if options.log_format is not None:
            return UserError(
                f"{start} does not fit --log-format; give the layout that wrote it, in single "
                "quotes so that the shell leaves each $ alone"
            )
        if options.format in (None, "csv"):
            return UserError(
                f"{start} is not a known log line or header; for a layout of your own, paste "
                "nginx's log_format or Apache's LogFormat after --log-format; a table needs a "
                "header such as time,client,key,size, or its own names given with "
                "--column key=NAME --column size=NAME"
            )
        return UserError(
            f"{start} is not in the {options.format} format; correct or leave out --format"
        )

    def _explain_keys(self, lines: Numbered) -> None:
        """Raises UserError if some line is a JSON object, with what its keys lack."""
        objects = [(keys, number) for number, line in lines if (keys := keys_of(line))]
        if objects:
            chosen = self._options.columns
            keys, number = max(objects, key=lambda pair: len(find_roles(pair[0], chosen)))
            with errors_placed(self._findings.place(number)):
                layout_of(keys, "jsonl", self._options)

    def _explain_columns(self, lines: Numbered) -> None:
        """Raises UserError if some line looks like a header, with what its columns lack."""
        read = ((as_header(line, self._options), number) for number, line in lines)
        headers = [pair for pair in read if _looks_like_a_header(pair[0])]
        if headers:
            header, number = max(headers, key=lambda pair: (len(pair[0].roles), len(pair[0].names)))
            with errors_placed(self._findings.place(number)):
                layout_of(header.names, "csv", self._options)


def _is_noise(text: str, line: str) -> bool:
    """Whether the `text` inside a line is plainly another message than a request."""
    return is_message(line) or (text != line and not could_be_a_request(text))


def _looks_like_a_header(header: Header) -> bool:
    if header.separator is None:
        return True
    unlike_names = sum(not _COLUMN_NAME.fullmatch(name) for name in header.names)
    if header.separator == " ":
        return len(header.roles) > 1 and not unlike_names
    return unlike_names * 4 <= len(header.names) and bool(header.roles or any(header.names[1:]))


def _note_titles(passed: Numbered, findings: Findings) -> None:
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
