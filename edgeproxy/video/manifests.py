"""What a player of an HLS or DASH manifest asks for.

No library reads them: m3u8 and mpegdash know no variables, segment sequences or URL parameters, and
give no line for an error.
"""

from codecs import BOM_UTF8
from collections.abc import Callable

from edgeproxy.routing.urls import resolve
from edgeproxy.rules.codings import inflated
from edgeproxy.rules.fields import Fields
from edgeproxy.video.dash import read_mpd
from edgeproxy.video.hls import read_playlist
from edgeproxy.video.named import MAX_MANIFEST_BYTES, Findings, Manifest, Variables, check_size


def read_manifest(
    content: bytes,
    url: str,
    importable: Variables = frozenset(),
    now: float | None = None,
    pause: Callable[[], None] = lambda: None,
) -> Manifest:
    """Reads the manifest that came from `url`, after any redirects. Raises ValueError.

    `importable` are the variables of the manifest that named this one. Nothing is opened. With
    `now`, a live MPD gives the segments around that time, each with when it is available.
    """
    findings = Findings(pause)
    variables: Variables = frozenset()
    try:
        if (base := resolve(url)) is None:
            raise ValueError("its own URL is not an http(s):// URL")
        if len(content) > MAX_MANIFEST_BYTES:
            raise ValueError(f"it is larger than {MAX_MANIFEST_BYTES} bytes")
        content = content.removeprefix(BOM_UTF8)
        if content.lstrip().startswith(b"#EXTM3U"):
            variables = read_playlist(content.decode(errors="replace"), base, importable, findings)
        else:
            read_mpd(content, base, findings, now)
    except ValueError as error:
        raise ValueError(f"cannot be read as a manifest: {error}") from None
    return Manifest(list(findings.named), variables, tuple(findings.tracks), findings.good_until)


def decoded(content: bytes, response: Fields, limit: int = MAX_MANIFEST_BYTES) -> bytes:
    """A manifest without its content coding. Raises ValueError."""
    plain, is_all = inflated(content, response, limit + 1)
    check_size(plain, limit)
    if not is_all:
        raise ValueError("the manifest's content coding ends early")
    return plain
