"""Properties of the parsers of keys, tokens, tags, URLs, files and frames."""

import io
from contextlib import suppress
from fnmatch import fnmatchcase
from re import fullmatch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.config.files import decode_text, parse_toml
from edgeproxy.errors import UserError
from edgeproxy.group.frames import Frame, FrameReader, FrameWriter, Kind
from edgeproxy.jobs.orders import parse_url
from edgeproxy.routing.route import plain_path
from edgeproxy.rules.directives import cdn_cache_control
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.invalidation import targets_named
from edgeproxy.rules.keys import ItemName, host_name, resource_key
from edgeproxy.rules.patterns import any_of
from edgeproxy.rules.purge_scope import tags_of
from edgeproxy.rules.ranges import Span, content_span
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.signing import fault_in_signature, signature_of
from edgeproxy.rules.storing import FetchContext, describe
from edgeproxy.server.parsing import HOST, USUAL_REQUEST_LINE
from edgeproxy.store.item import Item
from edgeproxy.store.record import DamagedRecord, encode_record, read_record

words = st.text("abc-", min_size=1, max_size=4).map(str.encode)


def head_with(pairs):
    return describe(
        FetchContext(b"/", RequestFields([]), 0, 0, 1), 200, b"OK", Fields(pairs), 4
    ).head


@given(st.lists(words), st.lists(words))
def test_tags_are_read_from_both_fields(keys, tags):
    fields = [(b"surrogate-KEY", b"  ".join(keys)), (b"Cache-Tag", b", ".join(tags)), (b"X", b"y")]
    assert tags_of(head_with(fields)) == keys + tags


@given(st.text("ab*.", max_size=6), st.text("ab.", max_size=8))
def test_a_name_pattern_matches_as_the_shell_does(pattern, name):
    assert bool(fullmatch(any_of([pattern]), name.encode())) == fnmatchcase(name, pattern)


@given(st.lists(st.sampled_from([b"a=1", b"", b"CMCD=x", b"xCMCD=y", b"b"]), min_size=1))
def test_a_key_loses_cmcd_and_nothing_else(parts):
    kept = [part for part in parts if part != b"CMCD=x"]
    assert resource_key(b"/p?" + b"&".join(parts)) == (b"/p?" + b"&".join(kept) if kept else b"/p")


@given(st.integers(0, 99), st.integers(0, 255))
def test_changing_any_byte_of_a_signed_url_voids_it(place, byte):
    url = b"/a?b=1&expires=99&signature=" + signature_of(b"key", b"99", b"/a?b=1")
    place %= len(url)
    changed = url[:place] + bytes([byte]) + url[place + 1 :]
    assert (fault_in_signature(changed, [b"key"], 0) is None) == (changed == url)


@given(st.integers(0, 9), st.integers(0, 9), st.integers(0, 9))
def test_a_content_range_is_read_only_if_it_is_possible(first, last, length):
    span = content_span(Fields([(b"Content-Range", b"bytes %d-%d/%d" % (first, last, length))]))
    assert span == (Span(first, last + 1, length) if first <= last < length else None)


@given(
    st.dictionaries(st.sampled_from([b"a", b"max-age"]), st.sampled_from([b"1", b'"x,y"', b"t"]))
)
def test_a_structured_dictionary_round_trips(members):
    text = b", ".join(b"%b=%b;p=1" % member for member in members.items())
    assert cdn_cache_control(Fields([(b"CDN-Cache-Control", text)])) == members


@given(st.text() | st.text("htps:/@[]a.?#% é\\1").map("http://".__add__))
def test_an_operators_url_becomes_what_a_viewer_could_send(text):
    with suppress(ValueError):
        host, target = parse_url(text)
        assert HOST.fullmatch(host or b"")
        assert USUAL_REQUEST_LINE.match(b"GET %b HTTP/1.1\r\n" % target)


@given(st.sampled_from([b"a.test", b"[::1]", b"10.0.0.1"]), st.sampled_from([b"", b":", b":80"]))
def test_a_hosts_name_is_found_whatever_its_port_and_case(name, port):
    assert host_name(name.upper() + port) == name


@given(st.lists(st.tuples(st.sampled_from([b"/", b"//", b"/./", b"\\", b"%2F", b";x/"]), words)))
def test_every_spelling_of_a_path_has_one_plain_form(segments):
    spelt = b"".join(joint + word for joint, word in segments)
    assert plain_path(spelt) == b"".join(word + b"/" for _, word in segments)


@given(st.binary(max_size=20) | st.text("/.:[]?#ah", max_size=12).map(str.encode))
def test_any_location_names_at_most_one_target(location):
    assert len(targets_named(Fields([(b"Location", location)]), b"/a/b", [b"h"])) <= 1


@given(st.binary(max_size=40) | st.text("a=\"'\\[]\n\r1 ", max_size=20).map(str.encode))
def test_any_file_gives_a_table_or_a_users_error(raw):
    with suppress(UserError):
        assert isinstance(parse_toml(decode_text(raw, "file", 100), "file"), dict)


@given(st.integers(0, 999), st.integers(1, 255), st.booleans())
def test_a_changed_or_shortened_record_is_never_read(place, flip, shortens):
    raw = bytearray(b"".join(encode_record(Item(ItemName(b"/a"), head_with([]), b"body"), 7)))
    place %= len(raw)
    raw[place] ^= flip
    file = bytes(raw[:place] if shortens else raw)
    with pytest.raises(DamagedRecord):
        read_record(lambda size, start: file[start : start + size], 7)


@given(st.lists(st.binary(min_size=1, max_size=9), max_size=4), st.integers(1, 40))
async def test_frames_survive_any_split(payloads, size):
    sent = [
        frame for each in payloads for frame in (Frame(Kind.HEARTBEAT), Frame(Kind.BYTES, each))
    ]
    stream = io.BytesIO(b"".join(map(FrameWriter(7).encode, sent)))

    async def read():
        return stream.read(size)

    frames = FrameReader(read, 7)
    assert [(await frames.next())[1] for _ in payloads] == payloads
