"""The group's backhaul: its links, what fills them, and the notice of an origin that is away."""

from edgeproxy.admin.status import backhaul_words, words
from edgeproxy.admin.status.page.markup import Html, bar, facts, keyed_table, table, tag
from edgeproxy.admin.status.views import BackhaulView


def away_notice(backhaul: BackhaulView) -> Html:
    if not (notices := backhaul_words.away_notices(backhaul)):
        return Html()
    headings = (tag("h2", each) for each in notices)
    return tag("section.notice", *headings, tag("p", backhaul_words.AWAY_ADVICE))


def backhaul_section(backhaul: BackhaulView, seconds: float) -> Html:
    classes = backhaul_words.classes_of(backhaul)
    rows = keyed_table(backhaul_words.use_rows(backhaul), classes)
    rates = {name: use.bytes_per_second for name, use in classes.items()}
    whole = max(backhaul.bandwidth_bytes_per_second or 0, sum(rates.values()))
    note = f"Use and waits cover the last {words.span(seconds)}. A wait includes the body."
    if (backhaul.total.share_of_bandwidth or 0) > 1:
        note += " Use can pass 100% where cells or origins have links of their own."
    use = tag("div", rows, bar(rates, whole), tag("p.note", note))
    links = table(backhaul_words.link_rows(backhaul), "figures.links")
    return tag(
        "section",
        tag("h2", "Backhaul ", tag("small", f"{backhaul_words.load(backhaul)} in use")),
        tag("div.columns", use, tag("div", links, facts(backhaul_words.facts(backhaul)))),
        id="backhaul",
    )
