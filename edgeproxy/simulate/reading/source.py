"""Turns a file or standard input into batches of lines, whatever its compression or encoding."""

import codecs
import gzip
import io
import itertools
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import nullcontext
from typing import BinaryIO, NamedTuple, cast

from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.simulate.reading.findings import Findings, Reason

CHUNK_BYTES = 1 << 18
MAX_LINE_CHARACTERS = 1 << 16
"""The longest line that is read. A longer one is skipped."""
MAX_SKIPPED_LINE_CHARACTERS = 1 << 24
"""The longest line that is skipped. A longer one shows that the input has no lines at all."""

_GZIP = b"\x1f\x8b"
_OTHER_KINDS = {
    rb"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    rb"BZh\d1AY": "compressed with bzip2; pipe it through bzcat and give - as the file",
    rb"\xfd7zXZ": "compressed with xz; pipe it through xzcat and give - as the file",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it through zstdcat and give - as the file",
    _GZIP: "compressed twice; pipe it through zcat and give - as the file",
    rb"PAR1\x15": "a Parquet file; export it as CSV",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it",
    rb'(?:\xef\xbb\xbf)?\s*\[\s*\{\s*"': "a JSON array; write one object a line, with jq -c '.[]'",
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKED = ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Which of the first four bytes are zero, when the text begins with ASCII.
_UNMARKED: dict[tuple[bool, ...], str] = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}


class Lines(NamedTuple):
    numbers: Sequence[int]
    texts: list[str]
    """The lines, without their endings. One that is already counted as skipped is empty."""


def read_lines(
    path: str, encoding: str | None, findings: Findings, advance: Callable[[int], None]
) -> Generator[Lines, None, None]:
    """Yields a file's lines in batches. `advance` is told how many more bytes have been read."""
    texts = _decoded(_chunks(path, findings.file, advance), encoding, findings)
    number, unfinished, cut = 1, "", 0
    for text in itertools.chain(texts, ["\n"]):
        *lines, rest = (unfinished + text).split("\n")
        if lines:
            batch = Lines(range(number, number + len(lines)), lines)
            if "\0" in text or "\0" in unfinished or max(map(len, lines)) > MAX_LINE_CHARACTERS:
                _blank_unreadable(batch, findings)
            number, cut = number + len(lines), 0
            yield batch
        unfinished = rest[: MAX_LINE_CHARACTERS + 1]
        cut += len(rest) - len(unfinished)
        if cut > MAX_SKIPPED_LINE_CHARACTERS:
            raise UserError(
                f"{findings.place(number)} has not ended after {MAX_SKIPPED_LINE_CHARACTERS:,} "
                "characters; give a text file with one request a line"
            )


def _blank_unreadable(lines: Lines, findings: Findings) -> None:
    for index, line in enumerate(lines.texts):
        if "\0" in line or len(line) > MAX_LINE_CHARACTERS:
            reason = Reason.BINARY if "\0" in line else Reason.OVERLONG
            findings.skip(reason, lines.numbers[index], line)
            lines.texts[index] = ""


class _CountedFile:
    """A file that reports its progress, and keeps its first bytes since a pipe cannot rewind."""

    def __init__(self, file: BinaryIO, advance: Callable[[int], None]) -> None:
        self._file = file
        self._advance = advance
        self.head = file.read(len(_GZIP))

    def read(self, size: int) -> bytes:
        head, self.head = self.head[:size], self.head[size:]
        data = head + self._file.read(size - len(head))
        self._advance(len(data))
        return data


def _chunks(path: str, name: str, advance: Callable[[int], None]) -> Iterator[bytes]:
    if path == "-" and sys.stdin is None:
        raise UserError("standard input is closed; name a file")
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            counted = _CountedFile(file, advance)
            read = counted.read
            if counted.head == _GZIP:
                read = gzip.GzipFile(fileobj=cast(BinaryIO, counted), mode="rb").read
            while chunk := read(CHUNK_BYTES):
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        fault = "cut short" if isinstance(error, EOFError) else "corrupt"
        raise UserError(
            f"{name}: the gzip data is {fault}; copy it again, or to use what is intact, "
            "pipe it through zcat and give - as the file"
        ) from None
    except OSError as error:
        fix = "; name the files in it" if isinstance(error, IsADirectoryError) else ""
        raise UserError(f"cannot read {name}: {describe_os_error(error)}{fix}") from None


def _decoded(chunks: Iterator[bytes], encoding: str | None, findings: Findings) -> Iterator[str]:
    head = next(chunks, b"")
    for signature, kind in _OTHER_KINDS.items():
        if re.match(signature, head):
            raise UserError(f"{findings.file} is {kind}")
    zeros = tuple(byte == 0 for byte in head[:4])
    marked = next((name for name in _MARKED if head.startswith("\ufeff".encode(name))), None)
    encoding = marked or _UNMARKED.get(zeros) or encoding or "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)()
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    line_number = 1
    for chunk in itertools.chain([head], chunks, [b""]):
        try:
            text = _decode(decoder, chunk, encoding, line_number, findings)
        except UnicodeError:
            raise UserError(f"{findings.file} is not {encoding}; correct --encoding") from None
        # Files that were joined have marks in the middle, and DOS ended files with Ctrl-Z.
        text = newlines.decode(text, final=not chunk).replace("\ufeff", "").replace("\x1a", "")
        line_number += text.count("\n")
        yield text


def _decode(
    decoder: codecs.IncrementalDecoder,
    chunk: bytes,
    name: str,
    line_number: int,
    findings: Findings,
) -> str:
    state = decoder.getstate()
    try:
        return decoder.decode(chunk, final=not chunk)
    except UnicodeDecodeError as error:
        place = findings.place(line_number + error.object.count(b"\n", 0, error.start))
    findings.note(
        f"{place} is not {name.upper()}, so such bytes were kept as \\xNN; "
        "if the file has another encoding, name it with --encoding.",
        topic="encoding",
    )
    # Names are only compared, so escaping the bytes keeps distinct ones apart.
    decoder.setstate(state)
    decoder.errors = "backslashreplace"
    return decoder.decode(chunk, final=not chunk)
