"""The URLs that a player of an HLS or DASH manifest asks for."""

from codecs import BOM_UTF8

from edgeproxy.routing.urls import resolve
from edgeproxy.video.dash import read_mpd
from edgeproxy.video.hls import read_playlist
from edgeproxy.video.named import MAX_MANIFEST_BYTES, Findings, Manifest, Variables


def read_manifest(content: bytes, url: str, importable: Variables = frozenset()) -> Manifest:
    """Reads the manifest that came from `url`, after any redirects. Raises ValueError.

    `importable` are the variables of the manifest that named this one. Nothing is opened.
    """
    findings = Findings()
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
            read_mpd(content, base, findings)
    except ValueError as error:
        raise ValueError(f"cannot be read as a manifest: {error}") from None
    return Manifest(list(findings.named), variables)
