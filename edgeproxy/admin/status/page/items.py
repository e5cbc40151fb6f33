"""The map of what is held, and the box that explains a URL."""

from typing import NamedTuple

from edgeproxy.admin.status import words
from edgeproxy.admin.status.page.markup import Html, facts, joined, table, tag
from edgeproxy.admin.status.views import Explanation, ItemMap, MappedItem
from edgeproxy.units import counted, format_size


class Question(NamedTuple):
    typed: str
    answer: Explanation | None
    problem: str


def map_part(item_map: ItemMap) -> Html:
    heading = tag("h2", "What is held where")
    if not item_map.most_wanted:
        return joined([heading, tag("p.note", "Nothing that can be cached has been asked for.")])
    rows = [
        (tag("a.key", each.key, href=_link(each)), f"{each.requests:,}", words.holders_of(each))
        for each in item_map.most_wanted[: words.TOP_ITEMS]
    ]
    note = tag(
        "p.note",
        "A square is an item that viewers have lately asked for, the most wanted first. "
        "Its number counts the copies. Choose one to have it explained.",
    )
    squares = tag("div", *(_band(*band) for band in words.bands(item_map)), note)
    top = table([("Most wanted", "Requests", "Held by"), *rows], "figures.top")
    return joined([heading, tag("div.columns", squares, top)])


def _link(item: MappedItem) -> str | None:
    return item.explain and f"?{item.explain}#explain"


def _band(title: str, items: list[MappedItem]) -> Html:
    legend = (
        tag("span", tag(f"i.swatch.{spread}"), text)
        for spread, text in words.spread_counts(items).items()
    )
    squares = tag("div.squares", *map(_square, items))
    return joined([tag("h3", title), squares, tag("p.legend", *legend)])


def _square(item: MappedItem) -> Html:
    about = (
        f"{item.key}: {counted(item.requests, 'request')}, {format_size(item.bytes)}, "
        f"held: {words.holders_of(item)}"
    )
    copies = str(len(item.holders)) if item.holders else ""
    # Out of the tab order: the table and the box serve the keyboard.
    return tag(f"a.{item.spread}", copies, href=_link(item), title=about, tabindex=-1)


def question_part(question: Question) -> Html:
    field = tag(
        "input",
        name="url",
        value=question.typed,
        placeholder="/film.mp4, or a whole URL",
        aria_label="A path or a URL",
        autocapitalize="off",
        spellcheck="false",
        required="",
    )
    form = tag("form", field, tag("button", "Explain"), action="#explain")
    if question.problem:
        below = tag("p.problem", question.problem)
    elif question.answer is not None:
        below = _answer(question.answer)
    else:
        below = tag("p.note", "Its key, who holds it, and why. Nothing is fetched from the origin.")
    return tag("section", tag("h2", "Explain a URL"), form, below, id="explain")


def _answer(answer: Explanation) -> Html:
    cells = [
        (cell.name, joined(tag("div", line) for line in words.resource_status_lines(cell)))
        for cell in answer.cells
    ]
    return joined(
        [
            tag("p.verdict", answer.verdict),
            *(tag("p.note", note) for note in answer.notes),
            facts(words.explanation_facts(answer)),
            table([("Cell", "What it knows"), *cells], "prose"),
        ]
    )
