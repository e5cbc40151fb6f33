"""Frames, their flags and their error codes (RFC 9113 sections 4 to 7)."""

import struct
from enum import IntEnum

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS = range(5)
PUSH_PROMISE, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(5, 10)
END_STREAM = ACK = 0x01
END_HEADERS, PADDED, HAS_PRIORITY = 0x04, 0x08, 0x20

ENABLE_PUSH, MAX_CONCURRENT_STREAMS, INITIAL_WINDOW_SIZE = 2, 3, 4
MAX_FRAME_SIZE, MAX_HEADER_LIST_SIZE = 5, 6

FRAME_BYTES, LARGEST_FRAME_BYTES = 1 << 14, (1 << 24) - 1
"""The longest payload that every endpoint takes, and the longest that one may ask for."""
FIRST_WINDOW, MAX_WINDOW = (1 << 16) - 1, (1 << 31) - 1
WITHOUT_RESERVED_BIT = MAX_WINDOW

HEADER = struct.Struct(">IBI")
"""The payload's length and the frame's type in one word, then the flags and the stream."""
SETTING = struct.Struct(">HI")


class ErrorCode(IntEnum):
    NO_ERROR = 0
    PROTOCOL_ERROR = 1
    INTERNAL_ERROR = 2
    FLOW_CONTROL_ERROR = 3
    STREAM_CLOSED = 5
    FRAME_SIZE_ERROR = 6
    REFUSED_STREAM = 7
    CANCEL = 8
    COMPRESSION_ERROR = 9
    ENHANCE_YOUR_CALM = 11


class Violation(Exception):
    """What ends a connection (section 5.4.1). The text is told to the peer, and has none of its."""

    def __init__(self, code: ErrorCode, why: str) -> None:
        super().__init__(why)
        self.code = code


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return HEADER.pack(len(payload) << 8 | kind, flags, stream) + payload


def headers_frames(stream: int, block: bytes, flags: int) -> bytes:
    if len(block) <= FRAME_BYTES:
        return HEADER.pack(len(block) << 8 | HEADERS, flags | END_HEADERS, stream) + block
    first, *middle, last = (
        block[start : start + FRAME_BYTES] for start in range(0, len(block), FRAME_BYTES)
    )
    further = b"".join(frame(CONTINUATION, 0, stream, each) for each in middle)
    ending = frame(CONTINUATION, END_HEADERS, stream, last)
    return frame(HEADERS, flags, stream, first) + further + ending


def unpadded(payload: bytes) -> bytes:
    if not payload or payload[0] >= len(payload):
        raise Violation(ErrorCode.PROTOCOL_ERROR, "a frame is shorter than its padding")
    return payload[1 : len(payload) - payload[0]]


def check_size(name: str, payload: bytes, size: int) -> None:
    if len(payload) != size:
        raise Violation(ErrorCode.FRAME_SIZE_ERROR, f"a {name} frame must have {size} bytes")
