"""Reads users' text files, however their editor saved them."""

import codecs
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edgeproxy.errors import UserError, describe_os_error

MAX_FILE_BYTES = 1_000_000
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {describe_os_error(error)}") from None
    return decode_text(raw, path, limit)


def decode_text(raw: bytes, path: Path | str, limit: int) -> str:
    if len(raw) > limit:
        raise UserError(f"{path} is larger than the limit of {limit} bytes")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: unknown encoding; save the file as UTF-8") from None
    if "\0" in text:
        raise UserError(f"{path} is not text, or is UTF-16 with no mark; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def listed_lines(text: str) -> Iterator[tuple[int, str]]:
    """Returns each line, trimmed, with its number. Skips blank ones and those that begin with #."""
    lines = enumerate(map(str.strip, text.split("\n")), start=1)
    return ((number, line) for number, line in lines if line and not line.startswith("#"))


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path), str(path))


def parse_toml(text: str, place: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{place} is not valid TOML: {error}{_advice(text, str(error))}") from None


def _advice(text: str, error: str) -> str:
    """Returns a hint for the commonest TOML slips. It omits the line, which may hold a secret."""
    numbered = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(numbered[1]) - 1] if numbered else text.rpartition("\n")[2]
    if "\N{NO-BREAK SPACE}" in line:
        return "; the line has a no-break space, which must be a plain one"
    assignment = re.match(r"\s*([\w.-]+)\s*=\s*(.*)", line)
    if assignment is None:
        return ""
    key, value = assignment.groups()
    if "overwrite" in error:
        return f"; {key} is set twice"
    if value.startswith('"') and "\\" in value:
        return f"; put the value of {key} in single quotes to keep its backslashes"
    if not value.startswith(("[", "{")):
        return f'; put the value of {key} in straight quotes: {key} = "..."'
    return ""
