"""Takes off what collectors and container runtimes put round a log's lines."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import lru_cache
from typing import Any

import msgspec

from edgeproxy.simulate.reading.findings import Findings, Reason
from edgeproxy.simulate.reading.json_lines import flattened, json_object, roles_of
from edgeproxy.simulate.reading.messages import could_be_a_request
from edgeproxy.simulate.reading.names import named
from edgeproxy.simulate.reading.rows import sample
from edgeproxy.simulate.reading.source import MAX_LINE_CHARACTERS, Lines

MAX_LAYERS = 8
DOCKER_PART_BYTES = 16_000
"""Docker cuts a long line into parts of 16 KiB, of which only the last ends in a line break."""

_ISO = r"\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d{1,9})?(?:Z|[ ]?[+-]\d\d:?\d\d)?"
_BSD = r"[^\s\d<]{3,6}[ ]{1,2}\d\d?[ ](?:\d{4}[ ])?\d\d:\d\d:\d\d(?:\.\d{1,9})?"
_JOURNAL = rf"[A-Za-z]{{3}}[ ]{_ISO}[ ][A-Z]{{3,5}}|\[[ ]*+\d++\.\d++\]|\d{{10}}\.\d{{6}}"
_TAG = r"""(?!unix:)[^\s:\["{]++(?:\[\d++\])?:(?:[ ]|$)"""
_PRIORITY = r"(?:\d{1,5}[ ])?<\d{1,3}>"
_PREFIX = re.compile(
    rf"""{_ISO}[ ](?P<stream>stdout|stderr)[ ](?P<part>[FP])(?:[ ]|$)  # CRI
    | (?:{_PRIORITY})?1[ ](?:{_ISO}|-)[ ](?:\S++[ ]){{4}}  # RFC 5424
      (?:(?:-|(?:\[(?:[^\]"]++|"(?:[^"\\]++|\\.)*+")*+\])++)(?:[ ]|$))?
    | (?:{_PRIORITY})?(?:{_BSD}|{_ISO}|{_JOURNAL})[ ](?:\S++[ ]){{0,2}}?{_TAG}  # RFC 3164
    | (?:{_PRIORITY})?{_BSD}[ ](?:[\w.-]++[ ](?!-[ ]))?  # the same with no tag
    | {_PRIORITY} | {_TAG}
    | {_ISO}[ \t]++  # docker logs -t, kubectl logs --timestamps, CloudWatch's exports
    | [\w.@-]++[ ]++\|(?:[ ]|$)  # docker compose logs
    | \[[A-Za-z][\w.-]*+/[^\]\s]++\][ ]  # kubectl logs --prefix
    | \{{(?:\w++="[^"]*+",?[ ]?)*+\}}[ ]++  # logcli's labels
    # grep's file and line, but no date, IPv6 address, host:port or URL
    | (?!\d\d/|[\dA-Fa-f]++:)[^\s:"{{\[|,]++:(?!\d{{1,5}}\s|//)(?:(?!2\d{{3}}:[\da-f]*+:)\d++:)?
    | \d++:(?=\d++\.\d|[{{\[])  # grep -n
    | [^{{"]{{1,300}}?(?=\{{[ ]?"|\[\d{{4}}-\d\d-\d\dT)  # anything before JSON, or Envoy's time
    """,
    re.VERBOSE | re.ASCII,
)
_COLOUR = re.compile(r"\x1b\[[\d;]*+[A-Za-z]")
_STAMP = re.compile(_ISO, re.ASCII)
_HOLDS_A_LINE = frozenset(
    (
        *("log", "message", "@message", "msg", "line", "textpayload", "_raw", "original", "body"),
        *("content", "text", "event", "short_message", "logentry", "logmessage"),
    )
)
_HOLDS_RECORDS = frozenset(("logevents", "events", "records", "streams", "result", "values"))
_DOCKER_KEYS = frozenset(("log", "stream", "time", "attrs"))


class Unwrapper:
    """Finds the lines inside lines. It is given a file's in order, since some come in parts."""

    def __init__(self, accepts: Callable[[str], object], chosen_names: Collection[str]) -> None:
        self._accepts = accepts
        self._chosen_names = chosen_names
        self._parts: dict[bool, str] = {}
        """The beginning of an unfinished line, for standard output and for standard error."""
        self._is_first = True
        self._column: int | None = None
        """Where the line is, if the file is a table that a log service exported."""

    @property
    def unfinished(self) -> list[str]:
        return list(self._parts.values())

    def finds_a_line_in(self, line: str) -> bool:
        inner = self._peeled(line) or ()
        return any(
            is_accepted for text in inner for _, is_accepted in self._opened(text, MAX_LAYERS)
        )

    def open(self, line: str) -> list[tuple[str, bool]]:
        """Returns each line inside, or the line itself, and whether it is accepted."""
        if self._is_first:
            self._is_first = False
            names = [name.strip('" ').lower() for name in line.split(",")]
            if names[1:] and not could_be_a_request(line) and ":" not in line:
                self._column = next((at for at, n in enumerate(names) if n in _HOLDS_A_LINE), None)
        elif self._column is not None and (fields := next(csv.reader([line]))[self._column :]):
            line = fields[0]
        return self._opened(line, MAX_LAYERS)

    def _opened(self, line: str, layers: int) -> list[tuple[str, bool]]:
        # The deepest reading wins, since a format with a lax beginning would swallow a prefix.
        inner = self._peeled(line) if layers else None
        if inner is None:
            return [(line, bool(self._accepts(line)))]
        found = [each for text in inner for each in self._opened(text, layers - 1)]
        if found and not any(is_accepted for _, is_accepted in found) and self._accepts(line):
            return [(line, True)]
        return found

    def _peeled(self, line: str) -> list[str] | None:
        """Takes off one layer. None if there is none, and empty if the line is to be continued."""
        if "\x1b" in line and (colourless := _COLOUR.sub("", line)) != line:
            return [colourless]
        line = line.lstrip()
        if line.startswith("{") and (envelope := json_object(line)):
            envelope = flattened(envelope)
            # A request's own fields, such as its body, may look like a line too.
            is_request = "status" in roles_of(tuple(envelope), ()) and self._accepts(line)
            return None if is_request else self._contents(envelope)
        prefix = _PREFIX.match(line)
        if prefix is None:
            return None
        rest = line[prefix.end() :]
        if prefix["part"]:
            return self._joined(rest, prefix["stream"], is_last=prefix["part"] == "F")
        # Fluent Bit writes `tag: [time, {...}]`.
        return [rest[:-1] if rest[:1] == "{" and rest.endswith("}]") else rest]

    def _contents(self, envelope: dict[str, Any]) -> list[str] | None:
        if any(named(name, list(envelope)) for name in self._chosen_names):
            return None
        texts = []
        for key, name in _holders(tuple(envelope)):
            value = envelope[key]
            if name in _HOLDS_RECORDS and isinstance(value, list) and value:
                return list(map(_record, value))
            if name in _HOLDS_A_LINE and (text := _as_text(value)):
                texts.append(text)
        texts = texts or [each for each in envelope.values() if _is_a_line(each)]
        if not texts:
            return None
        text = max(texts, key=len)
        is_cut = envelope.keys() <= _DOCKER_KEYS and len(text.encode()) >= DOCKER_PART_BYTES
        is_part = (is_cut and text[-1] != "\n") or "P" in map(envelope.get, ("logtag", "_p"))
        return self._joined(text, envelope.get("stream"), is_last=not is_part)

    def _joined(self, text: str, stream: object, is_last: bool) -> list[str]:
        text = self._parts.pop(stream == "stderr", "") + text
        if is_last:
            return _lines_of(text)
        self._parts[stream == "stderr"] = text[:MAX_LINE_CHARACTERS]
        return []


@lru_cache(256)
def _holders(keys: tuple[str, ...]) -> list[tuple[str, str]]:
    """Returns the keys that may hold lines, each with the last part of its name."""
    names = ((key, key.rpartition(".")[2].lower()) for key in keys)
    return [(key, name) for key, name in names if name in _HOLDS_A_LINE or name in _HOLDS_RECORDS]


def _is_a_line(value: object) -> bool:
    return isinstance(value, str) and '"' in value and could_be_a_request(value)


def _lines_of(text: str) -> list[str]:
    return text.replace("\r", "").rstrip("\n").split("\n")


def _as_text(value: object) -> str:
    """The journal writes a message that has control characters as a list of its bytes."""
    if isinstance(value, list) and all(type(each) is int and 0 <= each < 256 for each in value):
        return bytes(value).decode(errors="backslashreplace")
    return value if isinstance(value, str) else ""


def _record(value: object) -> str:
    """Returns one record of several as a line. Loki's are pairs of a time and a line."""
    if isinstance(value, list) and value[1:]:
        value = {"line": value[1]}
    return msgspec.json.encode(value).decode()


def unwrapped(
    batches: Iterable[Lines],
    new_unwrapper: Callable[[], Unwrapper],
    findings: Findings,
    *,
    is_wrapped: bool,
    wants_times: bool,
) -> Iterator[Lines]:
    """Yields the lines inside. `wants_times` gives JSON objects the time that their wrapper has."""
    unwrapper, last_number = new_unwrapper(), 0
    for batch in batches:
        # Files get joined, so wrapping may begin anywhere. A sample keeps plain logs fast.
        is_wrapped = is_wrapped or any(map(new_unwrapper().finds_a_line_in, sample(batch.texts)))
        last_number = batch.numbers[-1]
        yield _inner_lines(batch, unwrapper, findings, wants_times) if is_wrapped else batch
    for text in unwrapper.unfinished:
        findings.skip(Reason.UNFINISHED, last_number, text)


def _inner_lines(
    batch: Lines, unwrapper: Unwrapper, findings: Findings, wants_times: bool
) -> Lines:
    numbers, texts, count = [], [], 0
    for number, line in zip(*batch, strict=True):
        for text, is_accepted in unwrapper.open(line) if line else ():
            if text != line:
                if not is_accepted:
                    is_request = could_be_a_request(line) and could_be_a_request(text)
                    findings.skip(Reason.MISSHAPEN if is_request else Reason.MESSAGE, number, line)
                    continue
                count += 1
                if wants_times and (stamp := _STAMP.search(line)):
                    text = f'{{"collected_at":"{stamp[0]}",{text.lstrip()[1:]}'
            numbers.append(number)
            texts.append(text)
    findings.tally("What a collector or a container runtime had added was taken off", count)
    return Lines(numbers, texts)
