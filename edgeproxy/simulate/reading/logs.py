"""Reads logs with a fixed order of fields."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress

from edgeproxy.simulate.reading import hosts
from edgeproxy.simulate.reading.findings import Findings
from edgeproxy.simulate.reading.log_formats import COMBINED, LogFormat
from edgeproxy.simulate.reading.rows import Rows, sample, skip_unread
from edgeproxy.simulate.reading.source import Lines

_ADDED_HOST = "A field that was added to the usual ones was read as the URL's host"


class LogReader:
    def __init__(self, log: LogFormat, findings: Findings) -> None:
        self._log = log
        self._findings = findings
        self._place_of_host: str | None = None

    def read(self, batches: Iterable[Lines]) -> Iterator[Rows]:
        pattern = self._log.line
        stride = pattern.groups + 1
        for batch in batches:
            text = "\n".join(batch.texts)
            # One split cuts the whole batch, and leaves what did not match between the groups.
            parts = pattern.split(text)
            if len(parts) // stride < len(batch.texts):
                batch = self._matched(parts[::stride], batch)
            if not batch.texts:
                continue
            columns = {role: parts[group::stride] for role, group in pattern.groupindex.items()}
            fronts, middles = columns.pop("front", []), columns.pop("middle", [])
            for role, values in columns.items():
                if not all(values):
                    columns[role] = [value or "" for value in values]
            if "-" in columns.get("bytes", ()):
                columns["bytes"] = ["0" if value == "-" else value for value in columns["bytes"]]
            if fronts and (any(fronts) or any(columns["host"])):
                _read_fronts(fronts, columns)
            if any(middles):
                _add_hosts([hosts.site_in(word or "") for word in middles], columns)
            if forwarded := columns.pop("forwarded", None):
                pairs = zip(forwarded, columns["client"], strict=True)
                columns["client"] = [peer if first == "-" else first for first, peer in pairs]
            if self._log is COMBINED:
                self._read_added(batch.texts, _tail, hosts.added_fields, "bytes" in text, columns)
            elif captures := columns.pop("captures", None):
                self._read_added(captures, str, hosts.captured_fields, "bytes" in text, columns)
            yield Rows(self._log.layout, batch.numbers, batch.texts, columns, self._findings)

    def _matched(self, gaps: list[str], batch: Lines) -> Lines:
        """Returns the lines that matched, and counts the others as skipped."""
        places, place = [], 0
        for gap in gaps[:-1]:
            place += gap.count("\n")
            places.append(place)
        for place in sorted(set(range(len(batch.texts))).difference(places)):
            skip_unread(batch.numbers[place], batch.texts[place], self._findings)
        return Lines([batch.numbers[at] for at in places], [batch.texts[at] for at in places])

    def _read_added(
        self,
        lines: Sequence[str],
        added: Callable[[str], str],
        fields: Callable[[str], dict[str, str]],
        may_have_ranges: bool,
        columns: dict[str, list[str]],
    ) -> None:
        """Looks for a host and a range in what a site `added` to each line."""
        if may_have_ranges:
            pairs = zip(lines, columns["status"], strict=True)
            columns["range"] = [
                hosts.range_in(added(line)) if status == "206" else "" for line, status in pairs
            ]
        place = self._place_of_host = self._place_of_host or hosts.place_of_host(
            fields(added(line)) for line in sample(lines)
        )
        if place is not None:
            values = (fields(added(line)).get(place, "") for line in lines)
            _add_hosts(list(map(hosts.host_in, values)), columns)


def _add_hosts(found: list[str], columns: dict[str, list[str]]) -> None:
    known, guesses = (columns.setdefault(role, [""] * len(found)) for role in ("host", "guess"))
    for at, host in enumerate(found):
        if host and not known[at]:
            known[at], guesses[at] = host, _ADDED_HOST


def _read_fronts(fronts: list[str], columns: dict[str, list[str]]) -> None:
    clients, known = columns["client"], columns["host"]
    guesses = columns["guess"] = [host and hosts.BEFORE_THE_CLIENT for host in known]
    for at in compress(range(len(fronts)), fronts):
        clients[at], known[at], guesses[at] = hosts.read_front(fronts[at])


def _tail(line: str) -> str:
    found = COMBINED.line.match(line)
    return line[found.end("bytes") :] if found else ""
