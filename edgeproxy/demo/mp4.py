"""Wraps footage as a progressive MP4 (ISO/IEC 14496-12): the index, then one chunk a segment."""

import struct

from edgeproxy.demo import h264
from edgeproxy.demo.footage import SEGMENT_FRAMES, Footage

_IDENTITY_MATRIX = struct.pack(">9I", 1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)


def _box(kind: bytes, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return (8 + len(body)).to_bytes(4) + kind + body


def _words(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}I", *numbers)


def _sample_description() -> bytes:
    parameters = b"".join(
        count + len(unit).to_bytes(2) + unit
        for count, unit in ((b"\xe1", h264.SEQUENCE_PARAMETERS), (b"\1", h264.PICTURE_PARAMETERS))
    )
    dots_an_inch, depth = 72 << 16, 24
    return _box(
        b"avc1",
        struct.pack(">6xH16xHH", 1, h264.WIDTH, h264.HEIGHT),
        struct.pack(">II4xH32xHh", dots_an_inch, dots_an_inch, 1, depth, -1),
        _box(b"avcC", b"\1", h264.PROFILE_AND_LEVEL, b"\xff", parameters),
    )


def _movie(footage: Footage, segments: int, media_start: int) -> bytes:
    """Builds the `moov` box. Times are in frames. A box's first word is its version and flags."""
    frames, step = segments * SEGMENT_FRAMES, chunk_size(footage)
    samples = _box(
        b"stbl",
        _box(b"stsd", _words(0, 1), _sample_description()),
        _box(b"stts", _words(0, 1, frames, 1)),
        _box(b"stss", _words(0, segments, *range(1, frames, SEGMENT_FRAMES))),
        _box(b"stsc", _words(0, 1, 1, SEGMENT_FRAMES, 1)),
        _box(b"stsz", _words(0, 0, frames), _words(*footage.frame_sizes) * segments),
        _box(b"stco", _words(0, segments, *(media_start + n * step for n in range(segments)))),
    )
    in_this_file = _box(b"dinf", _box(b"dref", _words(0, 1), _box(b"url ", _words(1))))
    timing = _words(0, 0, 0, h264.FRAME_RATE, frames)
    media = _box(
        b"mdia",
        _box(b"mdhd", timing, b"\x55\xc4\0\0"),  # language "und"
        _box(b"hdlr", _words(0, 0), b"vide", bytes(13)),
        _box(b"minf", _box(b"vmhd", _words(1, 0, 0)), in_this_file, samples),
    )
    shape = _IDENTITY_MATRIX + _words(h264.WIDTH << 16, h264.HEIGHT << 16)
    return _box(
        b"moov",
        _box(b"mvhd", timing, _words(1 << 16, 1 << 24, 0, 0), _IDENTITY_MATRIX, bytes(27), b"\2"),
        _box(b"trak", _box(b"tkhd", _words(3, 0, 0, 1, 0, frames), bytes(16), shape), media),
    )


def header(footage: Footage, segments: int) -> bytes:
    """Builds everything that comes before the first chunk."""
    brands = _box(b"ftyp", b"isom", _words(0), b"isomavc1")
    media_header = _words(8 + segments * chunk_size(footage)) + b"mdat"
    media_start = len(brands) + len(_movie(footage, segments, 0)) + len(media_header)
    return brands + _movie(footage, segments, media_start) + media_header


def chunk_size(footage: Footage) -> int:
    return sum(footage.frame_sizes)


def chunk(footage: Footage, index: int) -> bytes:
    return b"".join(
        len(unit).to_bytes(4) + unit for units in footage.frames(index) for unit in units
    )
