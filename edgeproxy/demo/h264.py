"""The smallest useful H.264 encoder (Constrained Baseline; section numbers are ITU-T H.264's).

A picture is a grid of 16×16 macroblocks. Each is either sent raw (I_PCM) or, where the previous
picture has the same one, skipped. That needs no transform and no entropy tables.
"""

import hashlib
import re
from collections.abc import Sequence

COLUMNS, ROWS = 16, 9
WIDTH, HEIGHT = 16 * COLUMNS, 16 * ROWS
FRAME_RATE = 10
PROFILE_AND_LEVEL = bytes([66, 0xC0, 30])
CODEC = f"avc1.{PROFILE_AND_LEVEL.hex()}"

Picture = Sequence[bytes]
"""A picture's macroblocks in reading order. Each is 256 luma samples, then 64 Cb and 64 Cr."""

_LOOKS_LIKE_START_CODE = re.compile(b"\0\0(?=[\0-\3])")
_NO_ZEROS = b"\1" + bytes(range(1, 256))


def _ue(number: int) -> str:
    """Returns the bits of an unsigned Exp-Golomb code (9.1). Zero has the same code when signed."""
    digits = f"{number + 1:b}"
    return "0" * (len(digits) - 1) + digits


def _aligned(bits: str) -> bytes:
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def _unit(header: int, payload: bytes) -> bytes:
    return bytes([header]) + _LOOKS_LIKE_START_CODE.sub(b"\0\0\3", payload)


def _sequence_parameters() -> bytes:
    fields = [
        _ue(0),  # seq_parameter_set_id
        _ue(4),  # frame_num has 8 bits
        _ue(2),  # pictures are shown in the order of decoding
        _ue(1) + "0",  # one reference frame, no gaps in frame_num
        _ue(COLUMNS - 1) + _ue(ROWS - 1),
        "110",  # frames only, direct_8x8_inference, no cropping
        "1" + "0000",  # usability information follows, up to the timing
        f"1{1:032b}{2 * FRAME_RATE:032b}1",  # a tick is half a frame, at a fixed rate
        "0000",  # no buffer models, picture structure or restrictions
    ]
    return _unit(0x67, PROFILE_AND_LEVEL + _aligned("".join(fields) + "1"))


def _picture_parameters() -> bytes:
    fields = [
        _ue(0) * 2,  # its own id and the sequence's
        "00",  # CAVLC, no field order
        _ue(0) * 3,  # one slice group, one entry in each reference list
        "000",  # no weighted prediction
        _ue(0) * 3,  # default quantisers
        "100",  # slices control deblocking; no constrained intra, no redundant pictures
    ]
    return _unit(0x68, _aligned("".join(fields) + "1"))


SEQUENCE_PARAMETERS = _sequence_parameters()
PICTURE_PARAMETERS = _picture_parameters()
_SLICE_HEADER_END = _ue(0) + _ue(1)  # the default quantiser, no deblocking


def key_frame(picture: Picture, serial: int) -> bytes:
    """Encodes a picture as an IDR slice (7.3.3). Successive key frames must differ in `serial`."""
    header = _ue(0) + _ue(7) + _ue(0) + f"{0:08b}" + _ue(serial % 256) + "00" + _SLICE_HEADER_END
    raw = _ue(25)
    return _unit(0x65, _aligned(header + raw) + _aligned(raw).join(picture) + b"\x80")


def delta_frame(picture: Picture, previous: Picture, since_key_frame: int) -> bytes:
    """Encodes a picture as a P slice that holds the macroblocks that changed (7.3.4)."""
    bits = _ue(0) + _ue(5) + _ue(0) + f"{since_key_frame:08b}" + "000" + _SLICE_HEADER_END
    payload, skipped = b"", 0
    for block, before in zip(picture, previous, strict=True):
        if block == before:
            skipped += 1
        else:
            payload += _aligned(bits + _ue(skipped) + _ue(30)) + block
            bits, skipped = "", 0
    return _unit(0x41, payload + _aligned(bits + (_ue(skipped) if skipped else "") + "1"))


def padded(frame: bytes, size: int, salt: str) -> list[bytes]:
    """Pads a frame into units that take `size` bytes, with a four-byte prefix each.

    The bulk is noise in a user-data message (D.1.7), not constant filler, so that a cache that
    mixes up two stretches of video changes the bytes, and so that nothing compresses them away.
    """
    runs, rest = divmod(size - len(frame) - 3 * 4 - 6, 256)
    noise = hashlib.shake_128(salt.encode()).digest(255 * runs).translate(_NO_ZEROS)
    user_data = b"\x06\x05" + b"\xff" * runs + b"\0" + noise + b"\x80"
    filler = b"\x0c" + b"\xff" * rest + b"\x80"
    return [user_data, frame, filler]
