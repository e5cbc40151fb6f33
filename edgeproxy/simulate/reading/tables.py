"""Reads tables with a header: CSV, TSV and the like, and W3C logs, such as CloudFront's."""

import csv
import re
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from edgeproxy.errors import errors_placed
from edgeproxy.simulate.reading.columns import find_roles, layout_of
from edgeproxy.simulate.reading.findings import Findings, Reason
from edgeproxy.simulate.reading.names import SIZE_ROLES, missing_roles
from edgeproxy.simulate.reading.numbers import are_digits
from edgeproxy.simulate.reading.options import ReadOptions
from edgeproxy.simulate.reading.rows import Rows, is_blank_or_comment, trimmed
from edgeproxy.simulate.reading.source import MAX_LINE_CHARACTERS, Lines

SEPARATORS = (",", "\t", ";", "|", " ")
MAX_LINES_A_ROW = 20
"""The most lines that one row may span, since a quoted value may hold line breaks."""

_W3C_HEADER = re.compile(r'\s*"?#Fields:', re.IGNORECASE)
_W3C_FIELD = re.compile(r'(?:"[^"]*+"|\S)++')
_NAMES_A_SIZE = re.compile("size|bytes|len", re.IGNORECASE)
_BEGINS_WITH_A_LETTER = re.compile(r"[\W_]*+[^\W\d].*")


class Header(NamedTuple):
    names: list[str]
    separator: str | None
    """The separator, or None after `#Fields:`, whose rows have tabs or spaces."""
    roles: dict[str, str]

    @property
    def is_complete(self) -> bool:
        return not missing_roles(self.roles)


def as_header(line: str, options: ReadOptions) -> Header:
    """Parses a line as a header, with the separator under which most names are known."""
    readings: list[tuple[list[str], str | None]]
    if marker := _W3C_HEADER.match(line):
        readings = [(line[marker.end() :].strip('" \t').split(), None)]
    else:
        readings = [(trimmed(_fields(line, each) or ()), each) for each in SEPARATORS]
    headers = [Header(*reading, find_roles(reading[0], options.columns)) for reading in readings]
    return max(
        headers, key=lambda each: (len(each.roles), (each.separator != " ") * len(each.names))
    )


def _w3c_fields(line: str, width: int) -> list[str]:
    if line.startswith("#"):
        return []
    fields = line.split("\t") if "\t" in line else line.split()
    if '"' not in line:
        return fields
    # IIS writes a space as + and leaves stray quotes, so quotes group only if they have to.
    if len(fields) > width and "\t" not in line:
        fields = _W3C_FIELD.findall(line)
    return [
        each[1:-1].replace('""', '"') if each[1:] and each[0] == each[-1] == '"' else each
        for each in fields
    ]


def _fields(line: str, separator: str) -> list[str] | None:
    """Splits a line into its fields. None if a quoted value does not end."""
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    reader = csv.reader((line, ""), delimiter=separator, skipinitialspace=True)
    fields = next(reader)
    return fields if reader.line_num == 1 else None


class TableReader:
    """Reads the lines after a header. A later header takes over, as when files were joined."""

    def __init__(
        self,
        header: Header,
        line_number: int,
        container: str,
        options: ReadOptions,
        findings: Findings,
    ) -> None:
        self._container = container
        self._options = options
        self._findings = findings
        self._adopt(header, line_number)

    def read(self, batches: Iterable[Lines]) -> Iterator[Rows]:
        held = Lines([], [])
        for batch in batches:
            if held.texts:
                batch = Lines([*held.numbers, *batch.numbers], held.texts + batch.texts)
            if (rows := self._regular_rows(batch)) is not None:
                held = Lines([], [])
                yield rows
            else:
                held = yield from self._irregular_rows(batch, is_last=False)
        yield from self._irregular_rows(held, is_last=True)

    def _adopt(self, header: Header, line_number: int) -> None:
        with errors_placed(self._findings.place(line_number)):
            self._layout = layout_of(
                header.names, self._container, self._options, header.separator == ";"
            )
        self._separator = header.separator
        self._names = header.names
        self._places = {role: header.names.index(name) for role, name in self._layout.names.items()}
        self._size_role = next(role for role in SIZE_ROLES if role in self._places)
        self._size_place = self._places[self._size_role]
        self._least_width = max(self._places.values()) + 1
        if header.separator in (None, " "):
            # A value that is left out shifts the others.
            self._least_width = len(header.names)

    def _regular_rows(self, batch: Lines) -> Rows | None:
        """Reads a batch by the fast path, if each line is a full row with a size in digits."""
        separator, width, lines = self._separator or "\t", len(self._names), batch.texts
        if separator == " " or not lines:
            return None
        # Each row ends in a field that no line can hold, which shows whether all are as wide.
        text = f"{separator}\0{separator}".join([*lines, ""])
        if '"' in text:
            if not self._separator:
                return None
            try:
                [fields] = csv.reader([text], delimiter=separator, skipinitialspace=True)
            except csv.Error:
                return None
        else:
            fields = text.split(separator)
        stride = width + 1
        if fields.pop() or len(fields) != stride * len(lines):
            return None
        if fields[width::stride].count("\0") != len(lines):
            return None
        columns = {role: fields[place::stride] for role, place in self._places.items()}
        if " " in text or not text.isascii() or (separator != "\t" and "\t" in text):
            columns = {role: trimmed(values) for role, values in columns.items()}
        if not are_digits(columns[self._size_role]):
            return None
        return Rows(self._layout, batch.numbers, lines, columns, self._findings)

    def _irregular_rows(self, batch: Lines, is_last: bool) -> Generator[Rows, None, Lines]:
        """Reads a batch line by line. Returns the lines of a row that may go on in the next."""
        found: list[tuple[int, str, list[str]]] = []
        lines, index = batch.texts, 0
        while index < len(lines):
            number, line, used = batch.numbers[index], lines[index], 1
            separator = self._separator
            fields = _fields(line, separator) if separator else _w3c_fields(line, len(self._names))
            if fields is None:
                if not is_last and index + MAX_LINES_A_ROW > len(lines):
                    break
                fields, used = self._joined(lines[index : index + MAX_LINES_A_ROW])
            index += used
            fits = self._fits(fields)
            if fits and fields[self._size_place].isdigit():
                found.append((number, line, fields))
            elif fields and not "".join(fields).strip():
                continue
            elif header := self._header_in(line, fields if fits else None):
                if header.names != self._names:
                    yield self._rows(found)
                    found = []
                    self._adopt(header, number)
            elif fits:
                found.append((number, line, fields))
            elif not is_blank_or_comment(line):
                self._findings.skip(Reason.FIELD_COUNT, number, line)
        yield self._rows(found)
        return Lines(batch.numbers[index:], lines[index:])

    def _fits(self, fields: list[str]) -> bool:
        surplus = fields[len(self._names) :]
        return len(fields) >= self._least_width and not "".join(surplus).strip()

    def _joined(self, lines: list[str]) -> tuple[list[str], int]:
        """Returns the fields of a row with line breaks, and how many lines it took."""
        for count in range(2, len(lines) + 1):
            text = "\n".join(lines[:count])
            if len(text) > MAX_LINE_CHARACTERS:
                break
            # The quote that closes a value ends its field. Any other is a stray one.
            if '"' in lines[count - 1].replace('""', ""):
                try:
                    [fields] = csv.reader([text], delimiter=self._separator or " ", strict=True)
                except csv.Error:
                    continue
                return (fields, count) if self._fits(fields) else ([], 1)
        return [], 1

    def _header_in(self, line: str, fitting: list[str] | None) -> Header | None:
        if fitting and not _BEGINS_WITH_A_LETTER.fullmatch(fitting[self._size_place][:100]):
            return None
        is_comment = not fitting and line.lstrip().startswith("#") and not _W3C_HEADER.match(line)
        if is_comment or not (self._options.columns or _NAMES_A_SIZE.search(line)):
            return None
        header = as_header(line, self._options)
        same_kind = header.separator == self._separator or len(header.roles) >= len(self._places)
        return header if header.is_complete and same_kind else None

    def _rows(self, found: list[tuple[int, str, list[str]]]) -> Rows:
        columns = {
            role: trimmed([fields[place] for _, _, fields in found])
            for role, place in self._places.items()
        }
        numbers, lines = [row[0] for row in found], [row[1] for row in found]
        return Rows(self._layout, numbers, lines, columns, self._findings)
