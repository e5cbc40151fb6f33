"""What HLS and DASH manifests name."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.video.manifests import named_in

BASE = "http://h/t/"


def names(text):
    return [each.url.removeprefix(BASE) for each in named_in(text.encode(), BASE + "m?x=1")]


def mpd(body, attributes='mediaPresentationDuration="P0Y0M0DT5.5S"'):
    return f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{body}</MPD>'


def period(shared, own="", attributes=""):
    representation = f'<Representation id="r" bandwidth="9">{own}</Representation>'
    return f"<Period {attributes}><AdaptationSet>{shared}{representation}</AdaptationSet></Period>"


def timeline(runs):
    listed = f"<SegmentTimeline>{runs}</SegmentTimeline>"
    return f'<SegmentTemplate media="$Time$">{listed}</SegmentTemplate>'


def test_an_hls_master_names_playlists():
    found = named_in(
        b'\xef\xbb\xbf#EXTM3U\r\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="x",URI="audio"\r\n'
        b'#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",NAME="y"\r\n'
        b'#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="frames"\r\n'
        b'#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS="a,b"\r\nvideo\r\n',
        BASE,
    )
    assert sorted(found) == [(BASE + name, True) for name in ("audio", "frames", "video")]


def test_an_hls_playlist_names_files():
    text = (
        '#EXTM3U\n#EXT-X-MAP:URI="init"\n#EXT-X-KEY:METHOD=AES-128,URI="../key"\n'
        "#EXTINF:2,\n#EXT-X-BYTERANGE:5@0\none\n#EXTINF:2,\n#EXT-X-BYTERANGE:5\none\n"
        "#EXT-X-KEY:METHOD=NONE\n#EXT-X-GAP\n#EXTINF:2,\nmissing\n#EXTINF:2,\ntwo?a=b\n"
    )
    assert names(text) == ["init", "http://h/key", "one", "two?a=b"]


NUMBERED = '<SegmentTemplate media="$Number$" duration="2" {}/>'


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (mpd(period(NUMBERED.format(""))), "1 2 3"),
        (mpd(period(NUMBERED.format('startNumber="0" endNumber="1"'))), "0 1"),
        (
            mpd(
                period(
                    '<SegmentTemplate timescale="10" duration="30" initialization="i$Bandwidth$"/>',
                    '<SegmentTemplate media="$RepresentationID$$$-$Number%03d$"/>',
                )
            ),
            "i9 r$-001 r$-002",
        ),
        (mpd(period(timeline('<S t="1" d="2" r="1"/><S d="1"/><S t="9" d="1"/>'))), "1 3 5 9"),
        (mpd(period(timeline('<S d="1" r="-1"/><S t="2" d="3" r="-1"/>'))), "0 1 2 5"),
        (mpd(period(timeline('<S t="70" d="2" r="1"/>')), 'type="dynamic"'), "70 72"),
        (mpd(period(NUMBERED.format('initialization="i"')), 'type="dynamic"'), "i"),
        (
            mpd(
                period("<BaseURL>a/</BaseURL>" + NUMBERED.format(""))
                + period("<BaseURL>b/</BaseURL>" + NUMBERED.format(""), attributes='start="PT4S"')
            ),
            "a/1 a/2 b/1",
        ),
        (
            mpd(
                "<BaseURL> x/ </BaseURL><BaseURL>copy/</BaseURL>"
                + period(
                    "",
                    '<BaseURL>f</BaseURL><SegmentBase><Initialization range="0"/></SegmentBase>',
                )
            ),
            "x/f",
        ),
        (
            mpd(
                period(
                    "",
                    '<SegmentList><Initialization sourceURL="i"/><SegmentURL media="a"/>'
                    '<SegmentURL media="b" index="c"/></SegmentList>',
                )
            ),
            "i a b c",
        ),
    ],
    ids=lambda value: value[-20:],
)
def test_an_mpd_names_its_segments(text, expected):
    assert names(text) == expected.split()


@pytest.mark.parametrize(
    "text",
    [
        "",
        "http://127.0.0.1:1/",
        '<!DOCTYPE MPD [<!ENTITY a "b">]>' + mpd("&a;"),
        mpd(period(timeline('<S d="1" r="99999999999"/>'))),
        mpd(period(timeline('<S d="0" r="-1"/>'))),
        mpd(period(NUMBERED.format("")), 'mediaPresentationDuration="soon"'),
    ],
    ids=lambda value: value[-60:],
)
def test_a_manifest_that_cannot_be_followed_is_refused(text):
    with pytest.raises(ValueError, match="cannot be read as a manifest"):
        names(text)


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(0, 5)), min_size=1, max_size=6))
def test_a_timeline_gives_each_segments_start(runs):
    lengths = [length for length, repeats in runs for _ in range(repeats + 1)]
    text = mpd(period(timeline("".join(f'<S d="{d}" r="{r}"/>' for d, r in runs))))
    assert names(text) == [str(sum(lengths[:count])) for count in range(len(lengths))]


@given(st.data(), st.sampled_from([mpd(period(NUMBERED.format(""))), "#EXTM3U\n#EXTINF:2,\na\n"]))
def test_a_damaged_manifest_gives_urls_or_a_value_error(data, text):
    place = data.draw(st.integers(0, len(text)))
    damaged = text[:place].encode() + data.draw(st.binary(max_size=3)) + text[place + 1 :].encode()
    with suppress(ValueError):
        assert all(isinstance(each.url, str) for each in named_in(damaged, BASE))
