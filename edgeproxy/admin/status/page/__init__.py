"""The status page. It is whole without its script, which only keeps it up to date."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files

from edgeproxy.admin.status.page.cell import cell_part
from edgeproxy.admin.status.page.group import group_part
from edgeproxy.admin.status.page.items import Question, map_part, question_part
from edgeproxy.admin.status.page.markup import Html, tag
from edgeproxy.admin.status.views import GroupView, ItemMap
from edgeproxy.observe.status import CellStatus

__all__ = ["HEADERS", "Question", "cell_part", "group_part", "map_part", "whole"]

_STYLE, _SCRIPT = (
    Html(files(__name__).joinpath(name).read_text("utf-8")) for name in ("page.css", "page.js")
)


def _digest(source: str) -> str:
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"


HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; style-src {_digest(_STYLE)}; script-src {_digest(_SCRIPT)}; "
        "connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def whole(status: CellStatus, view: GroupView, item_map: ItemMap, question: Question) -> Html:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{status.name} - edgeproxy"),
        tag("link", rel="icon", href="data:,"),
        tag("style", _STYLE),
    )
    served = status.origin if len(status.routes) == 1 else f"{len(status.routes)} routes"
    header = tag(
        "header",
        tag("h1", status.name),
        tag("nav", tag("a", "Metrics", href="metrics"), tag("a", "JSON", href="api/v1/status")),
        tag("p", f"edgeproxy {status.version}, in the group {status.group}, serving {served}"),
    )
    main = tag(
        "main",
        tag("div", group_part(view), data_part="group", data_seconds=2),
        tag("section", map_part(item_map), data_part="map", data_seconds=6),
        question_part(question),
        tag("div.columns", cell_part(status), data_part="cell", data_seconds=4),
    )
    silence = tag("p", id="silence", role="alert", hidden="")
    body = tag("body", silence, header, main, tag("script", _SCRIPT))
    return Html("<!doctype html>" + tag("html", head, body, lang="en"))
