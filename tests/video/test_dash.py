"""What a player of a DASH manifest asks for."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.video.manifests import read_manifest

BASE = "http://h/t/"
URL = BASE + "m?x=1&y=2"
LIVE = 'type="dynamic"'


def names(text):
    return [each.url.removeprefix(BASE) for each in read_manifest(text.encode(), URL).named]


def mpd(body, attributes='mediaPresentationDuration="P0Y0M0DT5.5S"'):
    return f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{body}</MPD>'


def period(shared, own="", attributes="", outer=""):
    representation = f'<Representation id="r" bandwidth="90">{own}</Representation>'
    adaptation = f"<AdaptationSet>{shared}{representation}</AdaptationSet>"
    return f"<Period {attributes}>{outer}{adaptation}</Period>"


def timeline(runs, media="$Time$", attributes=""):
    listed = f"<SegmentTimeline>{runs}</SegmentTimeline>"
    return f'<SegmentTemplate media="{media}" {attributes}>{listed}</SegmentTemplate>'


def template(media="$Number$", attributes="", duration=2):
    return f'<SegmentTemplate media="{media}" duration="{duration}" {attributes}/>'


def segment_list(inner="", attributes=""):
    urls = "".join(f'<SegmentURL media="{name}"/>' for name in "abcd")
    return f"<SegmentList {attributes}>{inner}{urls}</SegmentList>"


def base(url):
    return f"<BaseURL>{url}</BaseURL>"


def query(attributes, pattern="$querypart$", extended=False):
    year, name = (2016, "ExtUrlQueryInfo") if extended else (2014, "UrlQueryInfo")
    return (
        f'<SupplementalProperty schemeIdUri="urn:mpeg:dash:urlparam:{year}" '
        f'xmlns:up="urn:mpeg:dash:schema:urlparam:{year}">'
        f'<up:{name} queryTemplate="{pattern}" {attributes}/></SupplementalProperty>'
    )


ONE = template(duration=6)
FROM_MPD = 'useMPDUrlQuery="true"'
PATTERN = '<Pattern id="1"><P d="1" r="1"/><P d="2"/></Pattern>'
NAMED = {
    "numbers": (mpd(period(template())), "1 2 3"),
    "end number": (mpd(period(template(attributes='startNumber="0" endNumber="1"'))), "0 1"),
    "end number alone": (mpd(period(template(attributes='endNumber="2"')), ""), "1 2"),
    "time by duration": (mpd(period(template("$Time$", 'presentationTimeOffset="9"'))), "0 2 4"),
    "inherited": (
        mpd(
            period(
                '<SegmentTemplate duration="30" media="no" initialization="i$Bandwidth$"/>',
                '<SegmentTemplate media="$RepresentationID$-$Number%03d$"/>',
                outer='<SegmentTemplate timescale="10" startNumber="4"/>',
            )
        ),
        "i90 r-004 r-005",
    ),
    "inherited timeline": (
        mpd(period(timeline('<S d="3" r="1"/>'), '<SegmentTemplate media="o$Time$"/>')),
        "o0 o3",
    ),
    "formats": (
        mpd(
            period(template("$Bandwidth%04x$-$Bandwidth%01X$-$Bandwidth%01o$-$Number%02u$", "", 6))
        ),
        "005a-5A-132-01",
    ),
    "dollars": (
        mpd(period(template("$$Number$$-$$$Number$-$Other$", "", 6))),
        "$Number$-$1-$Other$",
    ),
    "timeline": (mpd(period(timeline('<S d="2" r="1"/><S d="1"/><S t="5" d="1"/>'))), "0 2 4 5"),
    "repeat to the next": (
        mpd(period(timeline('<S d="1" r="-1"/><S t="2" d="3" r="-1"/>'))),
        "0 1 2 5",
    ),
    "past the end": (mpd(period(timeline('<S d="2" r="99999999999"/><S d="1"/>'))), "0 2 4"),
    "offset": (
        mpd(
            period(
                timeline(
                    '<S t="95" d="2" r="9"/>', "$Number$-$Time$", 'presentationTimeOffset="100"'
                )
            )
        ),
        "3-99 4-101 5-103 6-105",
    ),
    "offset and repeat": (
        mpd(
            period(
                timeline(
                    '<S t="100" d="20" r="-1"/>',
                    attributes='timescale="10" presentationTimeOffset="100"',
                )
            )
        ),
        "100 120 140",
    ),
    "timeline and end number": (
        mpd(period(timeline('<S d="1" r="-1"/>', "$Number$", 'endNumber="2"'))),
        "1 2",
    ),
    "large times": (
        mpd(period(timeline('<S t="9007199254740993" d="2" r="1"/>')), LIVE),
        "9007199254740993 9007199254740995",
    ),
    "S@n": (
        mpd(period(timeline('<S d="1"/><S n="7" d="1" r="1"/><S d="1"/>', "$Number$"))),
        "1 7 8 9",
    ),
    "S@k": (
        mpd(period(timeline('<S d="2" k="2" r="1"/><S d="2" k="3"/>', "$Number$.$SubNumber$"))),
        "1.0 1.1 2.0 2.1 3.0 3.1 3.2",
    ),
    "S@k by time": (
        mpd(period(timeline('<S d="3" k="2" r="1"/>', "$Time$.$SubNumber$"))),
        "0.0 0.1 3.0 3.1",
    ),
    "S@k with no parts": (mpd(period(timeline('<S d="3" k="2" r="1"/>'))), "0 3"),
    "SegmentTemplate@k": (
        mpd(period(template("$Number$.$SubNumber%02d$", 'k="2"', 3))),
        "1.00 1.01 2.00 2.01",
    ),
    "pattern": (mpd(period(timeline(PATTERN + '<S t="0" p="1" pE="1" r="4"/>'))), "0 1 3 4 5"),
    "live timeline": (mpd(period(timeline('<S t="70" d="2" r="-1"/>')), LIVE), "70"),
    "live numbers": (mpd(period(template(attributes='initialization="i"')), LIVE), "i"),
    "periods by start": (
        mpd(
            period(base("a/") + timeline('<S d="2" r="9"/>'))
            + period(base("b/") + template(), attributes='start="PT4S"')
        ),
        "a/0 a/2 b/1",
    ),
    "periods by duration": (
        mpd(
            period(base("a/") + template(), attributes='duration="PT2S"')
            + period(
                base("none/") + template("$Number$", 'initialization="i"'), "", 'duration="PT0S"'
            )
            + period(base("b/") + template())
        ),
        "a/1 b/1 b/2",
    ),
    "removed period": (
        mpd(
            period(template("no"), "", 'xlink:href="urn:mpeg:dash:resolve-to-zero:2013"')
            + period(ONE)
        ),
        "1",
    ),
    "base chain": (
        mpd(
            base(" a//b/ ")
            + base("copy/")
            + period(base("../d/file?q") + ONE, base("é/"), outer=base("c/"))
        ),
        "a//b/d/%C3%A9/1",
    ),
    "absolute base": (mpd(base("ftp://f/") + period(base("https://o/p/") + ONE)), "https://o/p/1"),
    "one file": (
        mpd(
            period(
                "", base("f?a&amp;b") + '<SegmentBase><Initialization range="0-9"/></SegmentBase>'
            )
        ),
        "f?a&b",
    ),
    "innermost description": (mpd(period(ONE, base("f") + "<SegmentBase/>")), "f"),
    "list": (
        mpd(
            period(
                '<SegmentList><Initialization sourceURL="i"/></SegmentList>',
                '<SegmentList><SegmentURL media="$$"/>'
                '<SegmentURL media="b" index="c"/></SegmentList>',
            )
        ),
        "i $$ b c",
    ),
    "list past the end": (mpd(period("", segment_list(attributes='duration="2"'))), "a b c"),
    "list with a timeline": (
        mpd(period("", segment_list('<SegmentTimeline><S d="3" r="3"/></SegmentTimeline>'))),
        "a b",
    ),
    "no query": (mpd(period(query("") + ONE)), "1"),
    "query of the mpd": (
        mpd(period(query(FROM_MPD) + template("$Number$?own", 'initialization="i"', 6))),
        "i?x=1&y=2 1?own&x=1&y=2",
    ),
    "query string": (mpd(query('queryString="a=b&amp;c=d"') + period(ONE)), "1?a=b&c=d"),
    "both queries": (mpd(period(query(f'{FROM_MPD} queryString="a=b"') + ONE)), "1?x=1&y=2&a=b"),
    "query template": (
        mpd(period(query(FROM_MPD, "y=$query:y$&amp;z=$query:z$&amp;$query:x$&amp;p=$$") + ONE)),
        "1?y=2&x=1&p=$",
    ),
    "renamed parameter": (mpd(period(query(FROM_MPD, "t=$query:y$") + ONE)), "1?t=2"),
    "queries of all levels": (
        mpd(
            query('queryString="a=1"')
            + period(ONE, query('queryString="c=3"'), outer=query('queryString="b=2"'))
        ),
        "1?a=1&b=2&c=3",
    ),
    "query for others": (
        mpd(query(f'{FROM_MPD} includeInRequests="mpd xlink"', extended=True) + period(ONE)),
        "1",
    ),
    "query for the same origin": (
        mpd(
            period(
                query(
                    f'{FROM_MPD} includeInRequests="mpd segment" sameOriginOnly="true"',
                    extended=True,
                )
                + template("http://o/$Number$", 'initialization="i"', 6)
            )
        ),
        "i?x=1&y=2 http://o/1",
    ),
    "RequestParam": (
        mpd(f'<RequestParam queryTemplate="$querypart$" {FROM_MPD}/>' + period(ONE)),
        "1?x=1&y=2",
    ),
    "space first": ('\ufeff\n<?xml version="1.0"?>' + mpd(period(ONE)), "1"),
}


@pytest.mark.parametrize(("text", "expected"), NAMED.values(), ids=NAMED)
def test_an_mpd_names_its_segments(text, expected):
    assert names(text) == expected.split()


def shared_by_many(description):
    return mpd(period(description + "<Representation/>" * 5000))


REFUSED = {
    "empty": ("", "line 1: it is neither"),
    "url": ("http://127.0.0.1:1/", "line 1: it is neither"),
    "html": ("<!DOCTYPE html><html>", "line 1: it is neither"),
    "entity": ('<!DOCTYPE MPD [<!ENTITY a "b">]>' + mpd("&a;"), "line 1: it has a DOCTYPE"),
    "xml": ("\n" + mpd("\n<Period>"), "line 3: its XML is damaged: mismatched tag"),
    "encoding": ('<?xml version="1.0" encoding="no"?><MPD/>', "line 1: its encoding"),
    "deep": (mpd("<a>" * 40), "nests them over"),
    "wide": (mpd("<a/>" * 20_000), "over 20000 elements"),
    "no length": (mpd(period(timeline('\n<S d="0" r="-1"/>'))), "line 2: S@d is less than 1"),
    "no d": (mpd(period(timeline("<S/>"))), "S@d is missing"),
    "number": (mpd(period(timeline('<S d="1" t="1e3"/>'))), "S@t is not a whole number"),
    "timescale": (mpd(period(template("a", 'timescale="0"'))), "@timescale is less than 1"),
    "duration": (mpd("", 'mediaPresentationDuration="soon"'), "Duration is not a duration"),
    "aeons": (mpd("", f'mediaPresentationDuration="P{"9" * 30}D"'), "is not a duration"),
    "pattern": (mpd(period(timeline('<S p="1"/>'))), "S@p names no Pattern"),
    "identifier": (
        mpd(period("\n" + template("a", 'initialization="$Number$"'))),
        r"line 2: SegmentTemplate@initialization has \$Number\$, for which there is no value",
    ),
    "repeats": (mpd(period(timeline('<S d="1" r="99999999999"/>')), LIVE), "it names over"),
    "parts": (mpd(period(template("$SubNumber$", 'k="99999999999"'))), "it names over"),
    "width": (mpd(period(template("$Number%0999999999d$"))), "it expands to over"),
    "long query": (mpd(period(query(f'queryString="{"a" * 20_000}"') + ONE)), "a URL is longer"),
    "repeated query": (
        mpd(query(f'queryString="{"a" * 100_000}"', "$querypart$" * 1000)),
        "it expands to over",
    ),
    "work that names nothing": (
        shared_by_many(timeline('<S d="1"/>' * 5000, "a", 'presentationTimeOffset="9999"')),
        "it expands to over",
    ),
}


@pytest.mark.parametrize(("text", "why"), REFUSED.values(), ids=REFUSED)
def test_a_bad_mpd_is_refused_with_the_cause_and_line(text, why, monkeypatch):
    # The real limits take seconds to reach.
    monkeypatch.setattr("edgeproxy.video.named.MAX_PREFETCH_URLS", 1000)
    monkeypatch.setattr("edgeproxy.video.named.MAX_EXPANDED_BYTES", 1_000_000)
    monkeypatch.setattr("edgeproxy.video.mpd.MAX_ELEMENTS", 20_000)
    with pytest.raises(ValueError, match=rf"^cannot be read as a manifest: (?=line \d).*{why}"):
        names(text)


@given(
    st.lists(st.tuples(st.integers(1, 50), st.integers(0, 5)), min_size=1, max_size=6),
    st.integers(0, 200),
    st.integers(1, 500),
)
def test_a_timeline_gives_the_segments_that_overlap_the_period(runs, offset, seconds):
    lengths = [length for length, repeats in runs for _ in range(repeats + 1)]
    entries = "".join(f'<S d="{d}" r="{r}"/>' for d, r in runs)
    described = timeline(entries, "$Number$-$Time$", f'presentationTimeOffset="{offset}"')
    assert names(mpd(period(described, attributes=f'duration="PT{seconds}S"'), "")) == [
        f"{place + 1}-{start}"
        for place, length in enumerate(lengths)
        if offset - length < (start := sum(lengths[:place])) < offset + seconds
    ]


@given(st.data(), st.sampled_from([text.encode() for text, _ in NAMED.values()]))
def test_a_damaged_mpd_gives_urls_or_a_value_error(data, text):
    place = data.draw(st.integers(0, len(text)))
    damaged = text[:place] + data.draw(st.binary(max_size=3)) + text[place + 1 :]
    with suppress(ValueError):
        assert all(each.url.isascii() for each in read_manifest(damaged, URL).named)
