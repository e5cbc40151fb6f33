"""HTML in which all text is escaped, unless it was made here."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import accumulate

from edgeproxy.errors import printable

_EMPTY_ELEMENTS = frozenset(("input", "link", "meta"))


class Html(str):
    __slots__ = ()


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(each if isinstance(each, Html) else _escaped(each) for each in parts))


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """An element. `name` may end in classes, as in `p.note`; attributes of None are left out."""
    element, *classes = name.split(".")
    named = {"class": " ".join(classes) or None} | attributes
    written = "".join(
        f' {key.replace("_", "-")}="{_escaped(str(value))}"'
        for key, value in named.items()
        if value is not None
    )
    end = "" if element in _EMPTY_ELEMENTS else f"</{element}>"
    return Html(f"<{element}{written}>{joined(children)}{end}")


def table(rows: Sequence[Sequence[str]], kind: str = "figures") -> Html:
    """A table whose first row is its heading."""
    heading, *others = rows
    head = tag("tr", *(tag("th", each, scope="col") for each in heading))
    body = (tag("tr", *(tag("td", each) for each in row)) for row in others)
    return tag("div.scroll", tag(f"table.{kind}", tag("thead", head), tag("tbody", *body)))


def bar(parts: Mapping[str, float], whole: float) -> Html:
    # In percent, because Chromium cuts a length off at 2**25, which sizes in bytes exceed.
    widths = [100 * size / (whole or 1) for size in parts.values()]
    pieces = (
        tag(f"rect.{name}", x=f"{end - width:.2f}", width=f"{width:.2f}", height=1)
        for name, width, end in zip(parts, widths, accumulate(widths), strict=True)
    )
    box = "0 0 100 1"
    return tag("svg.bar", *pieces, viewBox=box, preserveAspectRatio="none", aria_hidden="true")


def keyed_table(rows: Sequence[Sequence[str]], colours: Iterable[str]) -> Html:
    """A table with a swatch before each row but the last, which is the total."""
    heading, *others = rows
    marks = [*(tag(f"i.swatch.{each}") for each in colours), ""]
    marked = [(joined([mark, row[0]]), *row[1:]) for mark, row in zip(marks, others, strict=True)]
    return table([heading, *marked])


def facts(pairs: Iterable[Sequence[str]]) -> Html:
    return tag("dl", *(joined([tag("dt", name), tag("dd", value)]) for name, value in pairs))


def _escaped(text: str) -> str:
    # Controls, such as those that reverse the direction of writing, are spelt out.
    return escape(text if text.isprintable() else printable(text))
