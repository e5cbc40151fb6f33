"""Collects what reading has to tell the user: lines that were left out, and what was assumed."""

import re
from collections import Counter
from enum import StrEnum

from edgeproxy.errors import UserError, printable
from edgeproxy.observe.redaction import Redactor
from edgeproxy.simulate.trace import Skipped
from edgeproxy.units import counted

MAX_EXAMPLE_CHARACTERS = 200
MAX_NOTES = 50

_redact = Redactor(())
_WORD = re.compile(rb'[^\s"]+')
_CREDENTIALS = re.compile(rb'(?<=Bearer )[^\s"]+|(?<=Basic )[^\s"]+|(?<=://)[^\s"/@]+(?=@)')


class Reason(StrEnum):
    METHOD = "the method is not GET"
    REDIRECT = "the answer was a redirect"
    ERROR = "the answer was an error"
    STATUS = "the status is not 200, 206 or 304"
    UNCACHEABLE = "the log marks it as uncacheable"
    NOT_A_VIEWER = "it did not come from a viewer"
    NOT_AN_OBJECT = "it asked for a listing or a setting, not for an object"
    MESSAGE = "the line is an error or another message, not a request"
    UNFINISHED = "the file ends before the line's last part"
    UNSIZED = "the answer was 304 and no line gives the object's size"
    MISSHAPEN = "the line is not in the file's format"
    FIELD_COUNT = "the fields do not match the header"
    OVERLONG = "the line is too long"
    BINARY = "the line is not text"
    BAD_TIME = "the time is missing or unreadable"
    BAD_SIZE = "the size is missing, unreadable, negative or over 1 TiB"
    BAD_STATUS = "the status is unreadable"
    BAD_RANGE = "the range is unreadable or outside the object"
    NO_KEY = "the key or URL is missing"
    NO_CELL = "the cell is missing"


_FIXES_FOR_MALFORMED = {
    Reason.MISSHAPEN: "name the format with --format, or give the layout with --log-format",
    Reason.FIELD_COUNT: "put quotes round values that hold the separator",
    Reason.OVERLONG: "write one request a line",
    Reason.BINARY: "name the encoding with --encoding",
    Reason.BAD_TIME: "write seconds or ISO 8601, or choose a column with --column time=NAME",
    Reason.BAD_SIZE: "write whole bytes, or choose a column with --column size=NAME",
    Reason.BAD_STATUS: "choose a column with --column status=NAME, or none with --column status=",
    Reason.BAD_RANGE: "write FIRST-LAST, leave ranges out with --column range=, or add "
    "--column bytes=NAME if the size column holds only what was sent",
    Reason.NO_KEY: "choose a column with --column key=NAME",
    Reason.NO_CELL: "spread requests by client with --column cell=",
}


class Findings:
    def __init__(self) -> None:
        self._skipped: dict[Reason, Skipped] = {}
        self._notes: dict[str, str] = {}
        self._tallies = Counter[str]()
        self.begin_file("")

    def begin_file(self, name: str) -> None:
        self.file = name
        self._malformed: dict[Reason, Skipped] = {}
        self.lines_judged = 0
        """How many of this file's lines were kept or skipped. Blanks and headers do not count."""

    def place(self, line_number: int) -> str:
        return f"{self.file}, line {line_number}"

    def skip(self, reason: Reason, line_number: int, line: str, count: int = 1) -> None:
        self.lines_judged += count
        place = self.place(line_number)
        self.skip_at(reason, place, line, count)
        if reason in _FIXES_FOR_MALFORMED:
            _count(self._malformed, reason, place, line, count)

    def skip_at(self, reason: Reason, place: str, line: str, count: int) -> None:
        _count(self._skipped, reason, place, line, count)

    def note(self, sentence: str, topic: str | None = None) -> None:
        """Adds a note. Only a topic's first is kept, so that a thousand like files make one."""
        if len(self._notes) < MAX_NOTES:
            self._notes.setdefault(topic or sentence, sentence)

    def tally(self, assumption: str, lines: int) -> None:
        """Counts lines that an assumption touches. Its words are fixed, so there are only a few."""
        if lines:
            self._tallies[assumption] += int(lines)

    @property
    def notes(self) -> list[str]:
        tallied = (f"{words} ({counted(lines, 'line')})." for words, lines in self._tallies.items())
        return [*self._notes.values(), *tallied]

    @property
    def skipped(self) -> list[Skipped]:
        return sorted(self._skipped.values(), key=lambda skipped: -skipped.lines)

    def refuse_if_mostly_malformed(self) -> None:
        count = sum(skipped.lines for skipped in self._malformed.values())
        if count * 2 > self.lines_judged:
            reason, worst = max(self._malformed.items(), key=lambda pair: pair[1].lines)
            raise UserError(
                f"{worst.place}: {reason}, in `{worst.example}`, and {count:,} of "
                f"{self.lines_judged:,} lines are malformed; {_FIXES_FOR_MALFORMED[reason]}"
            )

    def nothing_usable(self) -> UserError:
        if not self._skipped:
            return UserError(f"{self.file} holds no requests; give a log or a table with rows")
        counts = ", ".join(f"{each.lines:,} because {each.reason}" for each in self.skipped)
        first = self.skipped[0]
        fix = "give a log with GETs that were answered 200 or 206"
        if first.reason == Reason.UNCACHEABLE:
            fix = "to replay uncacheable requests too, add --column outcome="
        return UserError(
            f"no usable request: every line was skipped, {counts} "
            f"(as at {first.place}: `{first.example}`); {fix}"
        )


def example(line: str) -> str:
    """Returns a line as a message may quote it: short, safe to print and without tokens."""
    # Some JSON writers escape the ampersand, which would hide where a parameter begins.
    raw = line.strip()[: 20 * MAX_EXAMPLE_CHARACTERS].replace("\\u0026", "&")
    hidden = _CREDENTIALS.sub(b"REDACTED", raw.encode(errors="backslashreplace"))
    text = printable(_WORD.sub(lambda word: _redact(word[0]), hidden).decode().replace("\t", " "))
    if len(text) > MAX_EXAMPLE_CHARACTERS:
        return text[: MAX_EXAMPLE_CHARACTERS - 3] + "..."
    return text


def _count(tally: dict[Reason, Skipped], reason: Reason, place: str, line: str, count: int) -> None:
    if reason not in tally:
        tally[reason] = Skipped(reason.value, 0, place, example(line))
    tally[reason].lines += count
