"""The renditions that manifests describe."""

import pytest

from edgeproxy.video.manifests import read_manifest
from edgeproxy.video.named import Listed

BASE = "http://h/"
LIVE = 'type="dynamic" availabilityStartTime="1970-01-01T01:00:00+01:00"'


def tracks(text, now=None):
    return read_manifest(text.encode(), BASE + "m", now=now).tracks


def mpd(*periods, attributes='mediaPresentationDuration="PT4S"'):
    return f"<MPD {attributes}>{''.join(periods)}</MPD>"


def period(inner, attributes=""):
    representation = f'<Representation id="r" bandwidth="90">{inner}</Representation>'
    return f"<Period {attributes}><AdaptationSet>{representation}</AdaptationSet></Period>"


def test_a_multivariant_playlist_gives_ladders_without_trick_play():
    found = tracks(
        '#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",URI="en"\n'
        '#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=5,URI="frames"\n'
        '#EXT-X-STREAM-INF:AVERAGE-BANDWIDTH=7,CODECS="a,b",BANDWIDTH=9\nlow\n'
        "#EXT-X-STREAM-INF:BANDWIDTH=many\nhigh\n"
    )
    assert [(each.ladder, each.bitrate, each.playlist) for each in found] == [
        ("AUDIO", 0, BASE + "en"),
        ("variants", 9, BASE + "low"),
        ("variants", 0, BASE + "high"),
    ]
    assert not tracks("#EXTM3U\n#EXT-X-I-FRAMES-ONLY\n#EXTINF:1,\na\n")


@pytest.mark.parametrize("end", ["", "#EXT-X-ENDLIST", "#EXT-X-PLAYLIST-TYPE:VOD"])
def test_a_media_playlist_gives_durations_and_ranges(end):
    [track] = tracks(
        '#EXTM3U\n#EXT-X-MAP:URI="f",BYTERANGE="10@0"\n'
        "#EXTINF:1.5,title\n#EXT-X-BYTERANGE:20@10\nf\n"
        "#EXT-X-GAP\n#EXTINF:2\n#EXT-X-BYTERANGE:5\nf\n"
        f"#EXT-X-BYTERANGE:7\n#EXTINF: 2,\nf\n#EXTINF:nan,\ng\n{end}"
    )
    file = BASE + "f"
    assert track.segments == [
        Listed(file, 1.5, 10, 30),
        Listed(file, 2, 35, 42),
        Listed(BASE + "g"),
    ]
    assert (track.initialization, track.is_live) == (Listed(file, 0, 0, 10), not end)


def test_a_representation_goes_on_through_periods():
    template = (
        '<SegmentTemplate media="%s$Number$" initialization="i" duration="10" timescale="5"/>'
    )
    [track] = tracks(mpd(period(template % "a", 'duration="PT2S"'), period(template % "b")))
    assert track.segments == [Listed(BASE + "a1", 2), Listed(BASE + "b1", 2)]
    assert (track.bitrate, track.initialization, track.is_live) == (90, Listed(BASE + "i"), False)


@pytest.mark.parametrize(
    "template",
    [
        '<SegmentTemplate media="$Number$" duration="2" presentationTimeOffset="50"/>',
        '<SegmentTemplate media="$Number$" presentationTimeOffset="50"><SegmentTimeline>'
        '<S t="50" d="2" r="-1"/></SegmentTimeline></SegmentTemplate>',
    ],
)
def test_a_live_mpd_gives_the_segments_around_the_present(template):
    text = mpd(period(template, 'start="PT100S"'), attributes=f'{LIVE} timeShiftBufferDepth="PT8S"')
    [track] = tracks(text, now=1_000_100)
    assert track.is_live and len(track.segments) == 64
    assert track.segments[3] == Listed(BASE + "500000", 2, available_at=1_000_100)


def test_an_element_with_endless_attributes_is_refused_before_it_is_parsed():
    attributes = " ".join(f'a{number}=""' for number in range(5000))
    with pytest.raises(ValueError, match="over 1000 attributes"):
        tracks(mpd(attributes=attributes))
