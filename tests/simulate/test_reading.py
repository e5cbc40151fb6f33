"""What a trace holds, whichever format it came from: order, sizes, slices, cells and skips."""

import argparse
import errno
import random
import tempfile
import zlib
from types import SimpleNamespace

import pytest

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading import (
    ReadOptions,
    add_reading_flags,
    items,
    objects,
    ordering,
    read_trace,
    reading_options,
    source,
)

MIB = 1 << 20
HEADER = "time,client,key,size\n"


def crc(client):
    return zlib.crc32(client.encode())


@pytest.fixture(name="read")
def read_fixture(tmp_path):
    """Reads each text or bytes as one file."""

    def read(*contents, **options):
        paths = [tmp_path / f"{number}.log" for number in range(1, len(contents) + 1)]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        trace = read_trace(list(map(str, paths)), ReadOptions(**options))
        with trace.spool:
            requests = [request[:3] for batch in trace.batches() for request in batch.tolist()]
        assert len(requests) == trace.request_count
        assert len(set(zip(trace.urls, trace.slice_indexes, strict=True))) == len(trace.sizes)
        assert list(dict.fromkeys(item for _, item, _ in requests)) == list(range(len(trace.urls)))
        return SimpleNamespace(
            trace=trace,
            rows=[(at, viewer, trace.urls[i], trace.sizes[i]) for at, i, viewer in requests],
            times=[at for at, _, _ in requests],
            urls=[trace.urls[item] for _, item, _ in requests],
            sizes=[trace.sizes[item] for _, item, _ in requests],
            slices=[trace.slice_indexes[item] for _, item, _ in requests],
            viewers=[viewer for _, _, viewer in requests],
            skipped={each.reason: each.lines for each in trace.skipped},
            notes=" ".join(trace.notes),
        )

    return read


def test_a_row_is_one_whole_item(read):
    got = read(HEADER + f"1.5, é ,/a,{5 * MIB}\n2,b,/empty,0\n")
    assert got.rows == [(1.5, crc("é"), "/a", 5 * MIB), (2, crc("b"), "/empty", 0)]
    assert (got.slices, got.skipped, got.trace.formats) == ([0, 0], {}, ["csv"])
    assert got.notes == (
        "There is no method or status column, so every line was taken for a GET that was "
        "answered 200 (2 lines)."
    )


@pytest.mark.parametrize("distinct_times", [1, 3, 40, 100_000])
@pytest.mark.parametrize("jitter", [None, 0, 30])
def test_files_merge_in_time_order_and_ties_keep_theirs(read, monkeypatch, distinct_times, jitter):
    monkeypatch.setattr(ordering, "RUN_RECORDS", 64)
    monkeypatch.setattr(ordering, "LEAST_MERGE_STEP", 4)
    chance = random.Random(distinct_times)
    times = [chance.randrange(distinct_times) for _ in range(900)]
    if jitter is not None:
        times = [at + chance.randint(0, jitter) for at in sorted(times)]
    lines = [f"{at},c,/{number},1\n" for number, at in enumerate(times)]
    got = read(*(HEADER + "".join(lines[start : start + 300]) for start in (0, 300, 600)))
    assert got.urls == [f"/{number}" for number in sorted(range(900), key=times.__getitem__)]


def test_without_times_or_clients_the_order_stays_and_requests_are_spread(read):
    table = "url,bytes\n" + "".join(f"/{number % 8},1\n" for number in range(800))
    got = read(table)
    assert (got.trace.has_times, got.times) == (False, list(range(800)))
    assert got.viewers == read(table).viewers
    assert {viewer % 8 for viewer in got.viewers[::8]} == set(range(8))
    assert "spread evenly" in got.notes
    assert "no time column" in got.notes


def test_files_with_and_without_times_are_refused(read):
    with pytest.raises(UserError, match=r"1.log has times and .*2.log has none"):
        read(HEADER + "1,c,/a,1\n", "key,size\n/a,1\n")


def test_cells_win_over_clients_and_sort_naturally(read):
    got = read("client,key,size,cell\nc,/a,1,cell-10\nc,/a,1,cell-2\nc,/a,1,\nc,/a,1,cell-\x1b\n")
    assert (got.trace.cells, got.viewers) == (["cell-2", "cell-10", "cell-\\x1b"], [1, 0, 2])
    assert got.skipped == {"the cell is missing": 1}


def test_clients_decide_with_one_cell_or_a_file_without_cells(read):
    header = "time,client,key,size,cell\n"
    got = read(header + "1,c,/a,1,x\n2,d,/a,1,x\n")
    assert (got.trace.cells, got.viewers) == ([], [crc("c"), crc("d")])
    assert "same cell" in got.notes
    got = read(header + "1,c,/a,1,x\n2,d,/a,1,y\n", HEADER + "3,e,/a,1\n")
    assert (got.trace.cells, got.viewers) == ([], [crc("c"), crc("d"), crc("e")])
    assert "2.log names no cells" in got.notes


def test_a_size_is_the_whole_one_or_else_the_largest_seen(read):
    got = read(
        "key,status,size,bytes,range\n"
        "/stated,200,500,900,\n/aborted,200,,10,\n/aborted,200,,70,\n/part,206,,10,90-99\n"
        "/total,206,,10,bytes 0-9/4000\n/asked,206,,30,bytes=0-999999\n"
    )
    assert got.sizes == [500, 70, 70, 100, 4000, 30]
    assert "Only parts were logged for 2 " in got.notes


def test_a_304_counts_if_any_line_gives_the_size(read):
    got = read("key,status,bytes\n/a,304,0\n/b?token=s3cret,304,250\n/a,200,9\n/c,304,-\n")
    assert (got.urls, got.sizes, got.times) == (["/a", "/a"], [9, 9], [0, 1])
    [skipped] = got.trace.skipped
    assert (skipped.lines, skipped.example) == (2, "GET /b?token=REDACTED 304")
    assert skipped.place.endswith("1.log, line 3")


@pytest.mark.parametrize(
    ("row", "slices"),
    [
        (f"200,{2 * MIB + 5},", [0, 1, 2]),
        ("200,,", [0, 1, 2]),
        (f"200,{MIB},", [0]),
        (f"200,{9 * MIB},", [0, 1, 2]),
        (f"200,5,{MIB}-{MIB + 4}", [0]),
        (f"206,2,{MIB - 1}-{MIB}", [0, 1]),
        (f"206,,bytes={MIB}-", [1, 2]),
        (f"206,7,{MIB}-{2 * MIB + 4}", [1]),
        ("304,0,", [0]),
    ],
)
def test_slices_cover_what_was_sent(read, row, slices):
    got = read(f"key,size,status,bytes,range\n/a,{2 * MIB + 5},{row}\n", slice=True)
    assert got.slices == slices
    assert got.sizes == [5 if index == 2 else MIB for index in slices]


def test_slicing_keeps_times_and_clients_across_batches(read, monkeypatch):
    monkeypatch.setattr(items, "MAX_SLICES_A_ROW", 4)
    got = read(HEADER + f"2,d,/b,{3 * MIB}\n1,c,/a,{3 * MIB}\n3,e,/empty,0\n", slice=True)
    assert got.rows == [
        *[(1, crc("c"), "/a", MIB)] * 3,
        *[(2, crc("d"), "/b", MIB)] * 3,
        (3, crc("e"), "/empty", 0),
    ]


@pytest.mark.parametrize("chunk_bytes", [16, 1 << 18])
@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("1,c,/x,1,POST,200", "not GET"),
        ("1,c,/x,1,GET,302", "redirect"),
        ("1,c,/x,1,GET,503", "an error"),
        ("1,c,/x,1,GET,204", "status is not"),
        ("1,c,/x,1,GET,fine", "status is unreadable"),
        ("1,c,,1,GET,200", "key"),
        ("1,c,/x", "fields"),
        ("1,c,/x,y,1,GET,200", "fields"),
        ('1,c,"/x,1,GET,200', "fields"),
        ("1,c,/x\0,1,GET,200", "not text"),
        *((f"{at},c,/x,1,GET,200", "time") for at in ("nan", "inf", "", "soon", "9" * 30)),
        *((f"1,c,/x,{size},GET,200", "size") for size in ("-1", "", "2.5", "9" * 30, "1e99", "²")),
    ],
)
def test_a_skipped_line_is_counted_and_shown(read, monkeypatch, chunk_bytes, line, reason):
    monkeypatch.setattr(source, "CHUNK_BYTES", chunk_bytes)
    good = "1,c,/a,1,GET,200\n"
    got = read(f"time,client,key,size,method,status\n{good}\n{line}\n{good}{line}\n{good}")
    [skipped] = got.trace.skipped
    assert reason in skipped.reason
    assert (skipped.lines, skipped.example) == (2, line.replace("\0", "\\x00"))
    assert skipped.place.endswith("1.log, line 4")
    assert got.urls == ["/a"] * 3


def test_an_overlong_line_is_skipped_with_a_short_example_that_hides_tokens(read):
    line = "1,c,http://me:s3cret@a.test/x?a=1\\u0026sig=s3cret Bearer s3cret " + "y" * 600_000
    got = read(f"{HEADER}{line},1\n2,c,/a,1\n")
    [skipped] = got.trace.skipped
    assert (got.urls, skipped.reason, len(skipped.example)) == (["/a"], "the line is too long", 200)
    assert "s3cret" not in skipped.example


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no requests"),
        (HEADER, "holds no requests"),
        ("key,size,status\n/a,1,404\n", r"1 because the answer was an error .*line 2: `/a,1,404`"),
        ("key,size,status\n/a,0,304\n", "1 because the answer was 304"),
        ("key,size,outcome\n/a,1,pass\n", "add --column outcome="),
        (HEADER + "1,c,/a,1\n2,c,/a,x\n3,c,/a,y\n", "line 3: the size .* 2 of 3 lines are malf"),
        ("key,size,cell\n" + "".join(f"/a,1,{n}\n" for n in range(1025)), "line 1026: .* cells"),
        ("x" * (source.MAX_SKIPPED_LINE_CHARACTERS + MIB), "line 1 has not ended"),
    ],
    ids=range(8),
)
def test_unusable_input_is_refused(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)


def test_too_many_items_or_slices_are_refused(read, monkeypatch):
    monkeypatch.setattr(objects, "MAX_ITEMS", 2)
    monkeypatch.setattr(items, "MAX_ITEMS", 2)
    with pytest.raises(UserError, match="limit of 2 distinct objects"):
        read("key,size\na,1\nb,1\nc,1\n")
    with pytest.raises(UserError, match="over 2 distinct slices"):
        read(f"key,size\na,{3 * MIB}\n", slice=True)
    with pytest.raises(UserError, match="line 2: the request covers over 65,536 slices"):
        read(f"key,size\na,{100_000 * MIB}\n", slice=True)


def test_a_full_disk_is_explained(read, monkeypatch):
    def no_room():
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(tempfile, "TemporaryFile", no_room)
    with pytest.raises(UserError, match="No space left on device; set TMPDIR"):
        read(HEADER + "1,c,/a,1\n")


def parse_flags(*flags):
    parser = argparse.ArgumentParser(exit_on_error=False)
    add_reading_flags(parser)
    return reading_options(parser.parse_args(flags))


def test_flags_become_options():
    assert parse_flags() == ReadOptions()
    flags = "--format NGINX --slice --encoding Windows-1252 --date-order dmy --ignore-query"
    assert parse_flags(*flags.split(), "--column", "key=a=b", "--column", "cell=") == ReadOptions(
        format="combined",
        slice=True,
        encoding="cp1252",
        date_order="dmy",
        columns={"key": "a=b", "cell": ""},
        ignore_query=True,
    )


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--format=sqiud", "did you mean 'squid'"),
        ("--column=clinet=ip", "did you mean 'client'"),
        ("--column=key", "not ROLE=NAME"),
        ("--encoding=rot13", "not a text encoding"),
    ],
)
def test_a_bad_flag_is_explained(flag, message):
    with pytest.raises(argparse.ArgumentError, match=message):
        parse_flags(flag)
