"""The XML of a DASH manifest, as elements that know their line and check their attributes."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from fractions import Fraction
from xml.parsers import expat

import isodate
from msgspec import Struct

from edgeproxy.video.named import ManifestError, on_line

MAX_ELEMENTS = 250_000
MAX_DEPTH = 32
MAX_ATTRIBUTES = 1000

_INTEGER = re.compile(r"[+-]?[0-9]{1,20}(?=(?:\.0{1,20})?\Z)")
_LONGEST_DURATION = 64
_WINDOW_BYTES = 8192
_DAY = 86_400
_NOT_AN_MPD = "it is neither an HLS playlist nor an MPD"


class Element(Struct, eq=False, gc=False):
    name: str
    line: int
    attributes: dict[str, str]
    children: dict[str, list["Element"]] = {}
    text: str = ""

    def all(self, name: str) -> Sequence["Element"]:
        return self.children.get(name, ())

    def first(self, name: str) -> "Element | None":
        return next(iter(self.all(name)), None)

    def is_true(self, name: str) -> bool:
        return self.attributes.get(name) in ("true", "1")

    def integer(self, name: str, least: int | None = 0) -> int | None:
        if (text := self.attributes.get(name)) is None:
            return None
        if not (found := _INTEGER.match(text)):
            raise self.fault(name, "is not a whole number")
        if least is not None and int(found[0]) < least:
            raise self.fault(name, f"is less than {least}")
        return int(found[0])

    def seconds(self, name: str) -> Fraction | None:
        if not (text := self.attributes.get(name)):
            return None
        try:
            if len(text) > _LONGEST_DURATION or text.startswith("-"):
                raise ValueError
            duration = isodate.parse_duration(text)
            days = 365 * getattr(duration, "years", 0) + 30 * getattr(duration, "months", 0)
            return Fraction(days) * _DAY + Fraction(str(duration.total_seconds()))
        except (ValueError, ArithmeticError):
            raise self.fault(name, "is not a duration such as PT1M30S") from None

    def moment(self, name: str) -> float | None:
        """In seconds since 1970, or None if it is not a date. With no zone it is in UTC."""
        try:
            moment = datetime.fromisoformat(self.attributes.get(name, ""))
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            return None

    def fault(self, name: str, cause: str) -> ManifestError:
        return ManifestError(self.line, f"{self.name}@{name} {cause}")


class Inherited:
    """A segment description, whose parts may stand at any level (section 5.3.9.1)."""

    def __init__(self, innermost_first: Sequence[Element], name: str) -> None:
        self.elements = [each for level in innermost_first if (each := level.first(name))]

    def having(self, attribute: str) -> Element | None:
        return next((each for each in self.elements if attribute in each.attributes), None)

    def integer(self, name: str, least: int = 0) -> int | None:
        element = self.having(name)
        return element.integer(name, least) if element else None

    def all(self, name: str) -> Sequence[Element]:
        return next((found for each in self.elements if (found := each.all(name))), ())


def _check_attributes(content: bytes, pause: Callable[[], None]) -> None:
    """Expat takes a tag in one call, in which no other thread runs. No tag has a `<` inside it."""
    quotes = 0
    for start in range(0, len(content), _WINDOW_BYTES):
        pause()
        window = content[start : start + _WINDOW_BYTES]
        quotes = 0 if b"<" in window else quotes + window.count(b'"') + window.count(b"'")
        if quotes > 2 * MAX_ATTRIBUTES and content.find(b"<", 0, start) >= 0:
            line = content.count(b"\n", 0, start) + 1
            raise ManifestError(line, f"an element has over {MAX_ATTRIBUTES} attributes")


def parse_mpd(content: bytes, pause: Callable[[], None]) -> Element:
    """Raises ValueError. As with players, the prefix of an element's name does not matter."""
    _check_attributes(content, pause)
    parser = expat.ParserCreate()
    document = Element("", 1, {})
    opened: list[tuple[Element, list[str]]] = [(document, [])]
    count = 0
    # Players allow space before the XML declaration.
    markup = content.lstrip()
    lines_before = content.count(b"\n", 0, len(content) - len(markup))

    def line() -> int:
        return lines_before + parser.CurrentLineNumber

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count
        pause()
        count += 1
        name = name.rpartition(":")[2]
        if count == 1 and name != "MPD":
            raise ManifestError(line(), _NOT_AN_MPD)
        if count > MAX_ELEMENTS or len(opened) > MAX_DEPTH:
            cause = f"it has over {MAX_ELEMENTS} elements, or nests them over {MAX_DEPTH} deep"
            raise ManifestError(line(), cause)
        element = Element(name, line(), {key: each.strip() for key, each in attributes.items()})
        # Section 5.5.3: such a link takes its element away.
        if attributes.get("xlink:href") != "urn:mpeg:dash:resolve-to-zero:2013" or count == 1:
            opened[-1][0].children.setdefault(name, []).append(element)
        opened.append((element, []))

    def end(_: str) -> None:
        element, texts = opened.pop()
        element.text = "".join(texts).strip()

    def refuse_doctype(name: str, *_: object) -> None:
        cause = "it has a DOCTYPE, whose entities could be of any size"
        raise ManifestError(line(), cause if name == "MPD" else _NOT_AN_MPD)

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: opened[-1][1].append(text)
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        with on_line(lines_before + 1):
            parser.Parse(markup, True)
    except expat.ExpatError as error:
        cause = f"its XML is damaged: {expat.ErrorString(error.code)}" if count else _NOT_AN_MPD
        raise ManifestError(lines_before + error.lineno, cause) from None
    except LookupError:
        raise ManifestError(lines_before + 1, "its encoding is not known") from None
    return document.all("MPD")[0]
