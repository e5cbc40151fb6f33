"""What a player of an HLS playlist asks for."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.video.manifests import read_manifest

BASE = "http://h/t/"
URL = BASE + "m?token=a%2Fb+c&token=later&empty="
IMPORTABLE = frozenset({("dir", "hi"), ("unused", "x")})


def playlist(*lines):
    timed = (line if line.startswith("#") else f"#EXTINF:2,\n{line}" for line in lines)
    return "\n".join(["#EXTM3U", *timed, ""])


def define(name, value):
    return f'#EXT-X-DEFINE:NAME="{name}",VALUE="{value}"'


def names(text):
    found = read_manifest(text.encode(), URL, IMPORTABLE)
    return [each.url.removeprefix(BASE) for each in found.named]


def test_a_multivariant_playlist_names_playlists_and_hands_its_variables_on():
    found = read_manifest(
        b'\xef\xbb\xbf#EXTM3U\r\n#EXT-X-MEDIA:TYPE=AUDIO,NAME="x,URI=",URI="audio"\r\n'
        b'#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",NAME="y"\r\n'
        b'#EXT-X-DEFINE:NAME="v",VALUE="video"\r\n'
        b'#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1, URI="{$v}-frames"\r\n'
        b'#EXT-X-IMAGE-STREAM-INF:BANDWIDTH=1,URI="images"\r\n'
        b'#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS="a,b"\r\n# a comment\r\n\r\n{$v}\r\n'
        b'#EXT-X-SESSION-DATA:DATA-ID="d",URI="data"\r\n'
        b'#EXT-X-SESSION-KEY:METHOD=AES-128,URI="key"',
        BASE,
    )
    assert found.named == [
        *((BASE + name, True) for name in ("audio", "video-frames", "images", "video")),
        *((BASE + name, False) for name in ("data", "key")),
    ]
    assert dict(found.variables) == {"v": "video"}


NAMED = {
    "files": (
        playlist('#EXT-X-MAP:URI="init"', '#EXT-X-KEY:METHOD=AES-128,URI="../key"', "a?b=c"),
        "init http://h/key a?b=c",
    ),
    "ranges": (playlist("#EXT-X-BYTERANGE:5@0", "one", "#EXT-X-BYTERANGE:5", "one"), "one"),
    "gap": (playlist("#EXT-X-KEY:METHOD=NONE", "#EXT-X-GAP", "missing", "two"), "two"),
    "drm": (
        playlist(
            '#EXT-X-KEY:METHOD=SAMPLE-AES,KEYFORMAT="com.example",URI="http://h/licence"',
            '#EXT-X-KEY:METHOD=AES-128,URI="data:,0123456789abcdef"',
            "a",
        ),
        "a",
    ),
    "spelling": (playlist("a//b", "é 1#f", "x\x0cy", "c?"), "a//b %C3%A9%201 x%0Cy c?"),
    "other tags": (playlist("#EXT-X-PROGRAM-DATE-TIME:soon", "#EXT-X-MAPPED:URI=x", "a"), "a"),
    "value": (
        playlist(define("a-1", "x/y"), define("e", ""), '#EXT-X-MAP:URI="{$a-1}/i"', "{$a-1}{$e}"),
        "x/y/i x/y",
    ),
    "whole url": (playlist(define("u", "https://o"), "{$u}/1"), "https://o/1"),
    "value of values": (playlist(define("a", "1"), define("b", "{$a}2"), "{$b}"), "12"),
    "one pass": (playlist(define("a", "{"), define("b", "x"), "{$a}$b}"), "%7B$b%7D"),
    "import": (playlist('#EXT-X-DEFINE:IMPORT="dir"', "{$dir}/1"), "hi/1"),
    "query": (
        playlist(
            '#EXT-X-DEFINE:QUERYPARAM="token"',
            '#EXT-X-DEFINE:QUERYPARAM="empty"',
            "1?t={$token}{$empty}",
        ),
        "1?t=a/b%20c",
    ),
}


@pytest.mark.parametrize(("text", "expected"), NAMED.values(), ids=NAMED)
def test_a_media_playlist_names_files(text, expected):
    assert names(text) == expected.split()


DOUBLING = [define(f"v{n + 1}", f"{{$v{n}}}" * 2) for n in range(60)]
REFUSED = {
    "line 3: the variable 'a' has no EXT-X-DEFINE": playlist("{$a}", define("a", "1")),
    "line 3: the variable 'dir' has no EXT-X-DEFINE": playlist("{$dir}"),
    "line 3: the variable 'a' is defined twice": playlist(define("a", "1"), define("a", "2")),
    "line 2: the variable 'a' has no VALUE": playlist('#EXT-X-DEFINE:NAME="a"'),
    "line 2: the variable 'a' is imported, but": playlist('#EXT-X-DEFINE:IMPORT="a"'),
    "line 2: the variable 'a' is not in the query": playlist('#EXT-X-DEFINE:QUERYPARAM="a"'),
    "line 2: EXT-X-DEFINE has no NAME": playlist('#EXT-X-DEFINE:VALUE="a"'),
    "line 17: .* 64000 bytes of them": playlist(define("v0", "x"), *DOUBLING),
    "line 1002: it defines over 1000": playlist(*(define(n, "") for n in range(1001))),
    "line 4: it expands to over": playlist(define("a", "x" * 60_000), "{$a}" * 100_000),
    "line 3: a URL is longer than": playlist("é" * 3000),
    "line 100002: it names over": "#EXTM3U\n" + "a\n" * 100_001,
    "it is larger than": "#EXTM3U\n" + "#" * 8_000_000,
}


@pytest.mark.parametrize(("why", "text"), REFUSED.items(), ids=REFUSED)
def test_a_bad_playlist_is_refused_with_the_cause_and_line(why, text):
    with pytest.raises(ValueError, match=f"^cannot be read as a manifest: {why}"):
        names(text)


@given(st.data(), st.sampled_from([text.encode() for text, _ in NAMED.values()]))
def test_a_damaged_playlist_gives_urls_or_a_value_error(data, text):
    place = data.draw(st.integers(0, len(text)))
    damaged = text[:place] + data.draw(st.binary(max_size=3)) + text[place + 1 :]
    with suppress(ValueError):
        assert all(each.url.isascii() for each in read_manifest(damaged, URL).named)
