"""Properties of the parsers and names in `rules`."""

from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.rules import keys
from edgeproxy.rules.dates import parse_date
from edgeproxy.rules.directives import MAX_SECONDS, cache_control, parse_seconds
from edgeproxy.rules.fields import Fields, deserialise, serialise
from edgeproxy.rules.ranges import parse_range
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.storing import FetchContext, describe

NOW = 1_800_000_000
values = st.binary(max_size=40).map(lambda raw: raw.translate(None, b"\r\n\0").strip(b" \t"))


@given(st.integers(0, 4_000_000_000))
def test_dates_round_trip(moment):
    assert parse_date(formatdate(moment, usegmt=True).encode(), NOW) == moment


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        (b"Sunday, 06-Nov-94 08:49:37 GMT", 784111777),
        (b"Sun Nov  6 08:49:37 1994", 784111777),
        (b"Thursday, 01-Jan-37 00:00:00 GMT", 2114380800),
        (b"Sun, 06 Nov 1994 08:49:37 UTC", None),
        (b"Sun, 31 Nov 1994 08:49:37 GMT", None),
        (b"Sun, 06 Nov 94 08:49:37 GMT", None),
    ],
)
def test_older_and_malformed_dates(text, moment):
    assert parse_date(text, NOW) == moment


def test_directives_respect_quotes_and_case():
    fields = Fields([(b"Cache-Control", b'A="x, private", Max-Age="5"'), (b"cache-control", b",b")])
    assert cache_control(fields) == {b"a": b"x, private", b"max-age": b"5", b"b": b""}
    assert parse_seconds(b"9" * 5000) == MAX_SECONDS


@given(st.none() | st.integers(0, 30), st.none() | st.integers(0, 30), st.integers(0, 20))
def test_a_range_selects_what_slicing_does(first, last, length):
    text = b"bytes=%b-%b" % tuple(b"" if end is None else b"%d" % end for end in (first, last))
    parsed, body = parse_range(text), list(range(length))
    if first is last is None or (None not in (first, last) and last < first):
        assert parsed is None
        return
    if first is None:
        expected = body[::-1][:last][::-1]
    else:
        expected = body[first : None if last is None else last + 1]
    span = parsed.within(length)
    assert (body[span.start : span.stop] if span else None) == (expected or None)


@given(st.lists(st.tuples(st.sampled_from([b"A", b"a", b"B-c"]), values)))
def test_fields_round_trip(pairs):
    assert deserialise(serialise(pairs)).pairs == pairs


@given(st.dictionaries(st.sampled_from([b"a", b"b&c"]), values), st.integers(0, 5))
def test_an_items_key_names_it_and_the_fields_that_select_it(fields, index):
    variant = keys.variant_of((b"a", b"b&c"), Fields(fields.items()))
    name = keys.ItemName(b"/p?slice=1", variant, index)
    assert keys.parse_item_key(name.key) == name
    assert dict(keys.fields_selecting(variant)) == fields


words = st.sampled_from(
    b'max-age= s-maxage= private no-cache " , = ; 0 9 99999999999 - \\ W/ * \xff'.split()
)
names = st.sampled_from(
    b"cache-control cdn-cache-control age date expires last-modified etag vary".split()
)


@given(st.lists(st.tuples(names, st.lists(words, max_size=6).map(b"".join) | values)))
def test_any_fields_give_a_sane_lifetime_and_age(pairs):
    fetch = FetchContext(b"/", RequestFields(pairs), NOW, NOW, nonce=1)
    head = describe(fetch, 200, b"OK", Fields(pairs), 10).head
    assert 0 <= head.lifetime <= MAX_SECONDS
    assert head.born <= NOW
