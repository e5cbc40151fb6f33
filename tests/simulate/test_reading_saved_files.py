"""Files as people save them give the clean file's result, or a message that names the cause."""

import gzip
import io
import sys

import pytest

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading import ReadOptions, read_trace, source
from tests.simulate.test_reading import HEADER, crc, read_fixture  # noqa: F401

ROWS = "1,zoë,/a,1500\n2,bo,/é,20\n"
CLEAN = HEADER + ROWS
EXPECTED = [(1, crc("zoë"), "/a", 1500), (2, crc("bo"), "/é", 20)]
AFTERNOON = 1_710_507_845
"""15 March 2024, 13:04:05."""
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{repr(ending): CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",,\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in (";", "\t", "|", "  ", " , ", ",\xa0")},
    "gzip": gzip.compress(HEADER.encode()) + gzip.compress(ROWS.encode()),
    "no last ending": CLEAN.rstrip(),
    "synonyms": "Time Stamp (UTC),Client IP,URL,Size (bytes)\n" + ROWS,
    "title": "Requests by URL size\nsep=,\n,,,\n" + CLEAN,
    "status": "time,client,key,size,status\n1,zoë,/a,1500,2.00E+02\n2,bo,/é,20,200.0\n",
    "comments": "# exported\n# " + CLEAN + "# the end\n",
    "quoted": '"time","client","key","size"\n"1","zoë","/a","1,500"\n"2","bo","/é","20"\n',
    "notes": 'time,client,key,size,note\n1,zoë,/a,1500,"one,\n""two""\nthree"\n2,bo,/é,20\n',
    "joined": HEADER + "1,zoë,/a,1500\n\ufeff" + HEADER + "time,key,client,size\n2,/é,bo,20\n",
}


@pytest.mark.parametrize("chunk_bytes", [7, 1 << 18])
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_gives_the_clean_result(read, monkeypatch, chunk_bytes, name):
    # A title is told from a header by the lines that follow it in its batch.
    monkeypatch.setattr(source, "CHUNK_BYTES", 80 if name == "title" else chunk_bytes)
    got = read(SAVED[name])
    assert (got.rows, got.skipped) == (EXPECTED, {})
    assert ("taken for a title" in got.notes) == (name == "title")


def test_a_code_page_is_named_or_noted(read):
    assert read(CLEAN.encode("cp1252"), encoding="cp1252").rows == EXPECTED
    got = read(CLEAN.encode("cp1252"))
    assert got.urls == ["/a", "/\\xe9"]
    assert "line 2 is not UTF-8" in got.notes
    with pytest.raises(UserError, match="is not utf-16; correct --encoding"):
        read(CLEAN + "\u0600 \u0600", encoding="utf-16")


def test_standard_input_and_progress(monkeypatch, tmp_path):
    packed, reports = gzip.compress(CLEAN.encode()), []
    (tmp_path / "a.gz").write_bytes(packed)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    for path, total in (("-", None), (str(tmp_path / "a.gz"), len(packed))):
        trace = read_trace([path], ReadOptions(), lambda *report: reports.append(report))
        trace.spool.close()
        assert (trace.urls, reports[-1]) == (["/a", "/é"], (len(packed), total))


def test_a_missing_file_or_a_directory_is_named(tmp_path):
    with pytest.raises(UserError, match="absent: No such file"):
        read_trace([str(tmp_path / "absent")], ReadOptions())
    with pytest.raises(UserError, match="Is a directory; name the files"):
        read_trace([str(tmp_path)], ReadOptions())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CLEAN.encode())[:-12], "gzip data is cut short"),
        (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "gzip data is corrupt"),
        (b"PK\x03\x04rest", "save the sheet as CSV"),
        (b"\x7fELF\0\0\1\n\2\3", "not text"),
        ("time,client,key\n1,c,/a\n", "line 1: found no column for the size"),
        ("key,size,Size\n/a,1,2\n", "two columns are named"),
        ("host,url,bytes\nc,/a,1\n", "--column client=host or --column host=host"),
        ("key,size\n/a,1.234\n", "line 2: the size 1.234 could have"),
        ("key;size\n/a;1,234\n", "line 2: the size 1,234 could have"),
        ("time,key,size\n01/02/2024,/a,1\n", "line 2: 01/02/2024 could have .* --date-order"),
        ("time,key,size\n13/02/2024,/a,1\n02/13/2024,/a,1\n", "line 3: .* has the month first"),
    ],
    ids=range(11),
)
def test_the_cause_is_named(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)


def test_columns_can_be_chosen_or_left_out(read):
    table = "When,host,Clip,Weight,status\n4,c,/a,9,sold\n"
    chosen = {"time": "when", "client": "host", "key": "Clip", "size": "weight", "status": ""}
    assert read(table, columns=chosen).rows == [(4, crc("c"), "/a", 9)]
    with pytest.raises(UserError, match="no column is named 'Film', among `When, host"):
        read(table, columns=chosen | {"key": "Film"})


@pytest.mark.parametrize(
    "spelling",
    [
        *("1710507845", "1710507845000", "1710507845000000", "1710507845000000000"),
        *("1710507845,0", "1,710,507,845", "1.710507845E+09", "20240315130405"),
        *("2024-03-15T13:04:05Z", "2024-03-15 14:04:05.000+01:00", "2024-03-15 13:04:05 UTC"),
        *("2024/3/15 13:04:05", "15.03.2024 13:04:05", "3/15/24 1:04:05 PM", "20240315T13:04:05"),
        *("15-Mar-24 14:04:05 CET", "March 15th, 2024 at 1:04:05 p.m.", "2024年3月15日 13:04:05"),
        *("Fri, 15 Mar 2024 13:04:05 GMT", "Fri Mar 15 13:04:05 2024"),
        *("15/Mar/2024:08:04:05 -0500", "[15/Mar/2024:13:04:05 +0000]"),
    ],
)
def test_times_as_they_are_spelled(read, spelling):
    assert read(f"time;key;size\n{spelling};/a;1\n").times == [AFTERNOON]


def test_a_later_date_or_the_flag_settles_the_order(read):
    def days(*dates, **options):
        got = read(*(f"date,time,key,size\n{day},13:04:05,/a,1\n" for day in dates), **options)
        return [(at - AFTERNOON) / 86_400 + 15 for at in got.times]

    assert days("03/04/2024", "04/03/2024", "03/15/2024") == [4, 15, 34]
    assert days("03/04/2024", "15/03/2024") == [15, 34]
    assert days("03/04/2024", date_order="mdy") == [4]
    assert days("03/03/2024") == [3]


def test_a_header_gives_the_unit(read):
    got = read("time_ms,key,Size (MB)\n250,/a,1.234\n")
    assert (got.times, got.sizes) == ([0.25], [1_234_000])


@pytest.mark.parametrize(
    "spelling", ["1,500,000", "1.500.000", "1 500 000", "1'500'000", "1500000,00", "1,5 MB", "15e5"]
)
def test_sizes_as_they_are_spelled(read, spelling):
    assert read(f"key;size\n/a;{spelling}\n").sizes == [1_500_000]


@pytest.mark.parametrize(
    ("row", "note"),
    [
        ("45366.5;/a;1", "spreadsheet's days"),
        ("13:04:05;/a;1", "have no date"),
        ("1,250;/a;1", "read as 1.25"),
        ("1;Total;1", "sums the others"),
    ],
)
def test_a_doubtful_reading_is_noted(read, row, note):
    assert note in read(f"time;key;size\n{row}\n").notes
