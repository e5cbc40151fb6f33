"""Wraps footage as HLS segments in MPEG-TS (ISO/IEC 13818-1)."""

import struct

from edgeproxy.demo import h264
from edgeproxy.demo.footage import SEGMENT_FRAMES, Footage

_PACKET_BYTES, _PAYLOAD_BYTES = 188, 184
_PROGRAM_MAP_PID, _VIDEO_PID = 0x1000, 0x100
_TICKS_A_SECOND = 90_000
_START_CODE = b"\0\0\0\1"
_CLOCK_FIELD_BYTES = 8


def _crc(data: bytes) -> bytes:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1) ^ (0x104C11DB7 if crc >> 31 else 0)
    return crc.to_bytes(4)


def _table(table_id: int, body: bytes) -> bytes:
    section = struct.pack(">BHHBH", table_id, 0xB000 | (len(body) + 9), 1, 0xC1, 0) + body
    return (b"\0" + section + _crc(section)).ljust(_PAYLOAD_BYTES, b"\xff")


# One programme, whose one stream is H.264 (type 0x1B) and carries the clock.
_TABLES = {
    0: _table(0, struct.pack(">HH", 1, 0xE000 | _PROGRAM_MAP_PID)),
    _PROGRAM_MAP_PID: _table(
        2, struct.pack(">HHBHH", 0xE000 | _VIDEO_PID, 0xF000, 0x1B, 0xE000 | _VIDEO_PID, 0xF000)
    ),
}


def _packet(pid: int, counter: int, payload: bytes, *, first: bool, field: bytes = b"") -> bytes:
    """Builds one packet. The adaptation field, which begins with `field`, pads a short payload."""
    room = _PAYLOAD_BYTES - len(payload)
    header = struct.pack(">BHB", 0x47, first << 14 | pid, (0x30 if room else 0x10) | counter % 16)
    if room:
        header += (bytes([room - 1]) + (field or b"\0")).ljust(room, b"\xff")[:room]
    return header + payload


def _frame_header(ticks: int, *, key: bool) -> bytes:
    shown = ticks + _TICKS_A_SECOND // 2
    stamp = struct.pack(
        ">BHH", 0x21 | (shown >> 29) & 0xE, (shown >> 14) & 0xFFFF | 1, (shown << 1) & 0xFFFF | 1
    )
    delimiter = b"\x09\xf0"
    units = [delimiter, h264.SEQUENCE_PARAMETERS, h264.PICTURE_PARAMETERS] if key else [delimiter]
    return b"\0\0\1\xe0\0\0\x84\x80\x05" + stamp + b"".join(_START_CODE + unit for unit in units)


def _video_packets(footage: Footage) -> int:
    sizes = (
        _CLOCK_FIELD_BYTES + len(_frame_header(0, key=n == 0)) + size
        for n, size in enumerate(footage.frame_sizes)
    )
    return sum(-(-size // _PAYLOAD_BYTES) for size in sizes)


def segment_size(footage: Footage) -> int:
    return _PACKET_BYTES * (len(_TABLES) + _video_packets(footage))


def segment(footage: Footage, index: int) -> bytes:
    packets = [_packet(pid, index, table, first=True) for pid, table in _TABLES.items()]
    # Players report loss unless the counters run on from the previous segment.
    counter = index * _video_packets(footage)
    for n, units in enumerate(footage.frames(index)):
        ticks = (index * SEGMENT_FRAMES + n) * _TICKS_A_SECOND // h264.FRAME_RATE
        data = _frame_header(ticks, key=n == 0) + b"".join(_START_CODE + unit for unit in units)
        clock = (b"\x50" if n == 0 else b"\x10") + (ticks << 15 | 0x7E00).to_bytes(6)
        opening = _PAYLOAD_BYTES - _CLOCK_FIELD_BYTES
        packets.append(_packet(_VIDEO_PID, counter, data[:opening], first=True, field=clock))
        counter += 1
        for start in range(opening, len(data), _PAYLOAD_BYTES):
            payload = data[start : start + _PAYLOAD_BYTES]
            packets.append(_packet(_VIDEO_PID, counter, payload, first=False))
            counter += 1
    return b"".join(packets)
