"""The bytes of an item's file: a fixed prefix, msgpack metadata, then the body."""

import struct
from collections.abc import Callable

import msgspec
from xxhash import xxh3_64_intdigest

from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName, parse_item_key
from edgeproxy.store.item import BLOCK_BYTES, Item

_MAGIC = b"EPI1"
_PREFIX = struct.Struct(">4sIIQ")  # Magic, metadata length, body length, checksum.
_MAX_METADATA_BYTES = 1 << 20

Record = tuple[bytes, bytes]
"""A file's content: all before the body, and the body."""
ReadAt = Callable[[int, int], bytes]
"""Reads so many bytes at a place in the file."""


class DamagedRecord(Exception):
    pass


def is_damage(error: BaseException) -> bool:
    """Whether a failure to read a file shows that it will never give the item."""
    gone = FileNotFoundError, NotADirectoryError, IsADirectoryError
    return isinstance(error, gone) or not isinstance(error, OSError)


class _Metadata(msgspec.Struct):
    key: bytes
    head: Head


_encoder = msgspec.msgpack.Encoder()
_decoder = msgspec.msgpack.Decoder(_Metadata)


def _checksum(metadata: bytes, body: bytes, namespace: int) -> int:
    return xxh3_64_intdigest(body, seed=xxh3_64_intdigest(metadata, seed=namespace))


def encode_record(item: Item, namespace: int) -> Record:
    metadata = _encoder.encode(_Metadata(item.key, item.head))
    checksum = _checksum(metadata, item.body, namespace)
    return _PREFIX.pack(_MAGIC, len(metadata), len(item.body), checksum) + metadata, item.body


def read_record(read_at: ReadAt, namespace: int) -> Item:
    opening, end, body_bytes, checksum = _read_to_body(read_at)
    metadata, body = opening[_PREFIX.size : end], opening[end : end + body_bytes]
    if len(body) < body_bytes:
        body = read_at(body_bytes, end)
    if len(body) != body_bytes or _checksum(metadata, body, namespace) != checksum:
        raise DamagedRecord("its checksum does not match")
    return Item(*_decoded(metadata), body)


def read_metadata(read_at: ReadAt) -> tuple[bytes, Head]:
    """The item's resource and head, unchecked: good for dropping it, and not for serving it."""
    opening, end, *_ = _read_to_body(read_at)
    name, head = _decoded(opening[_PREFIX.size : end])
    return name.resource, head


def _read_to_body(read_at: ReadAt) -> tuple[bytes, int, int, int]:
    """The file's first bytes, the place where the body begins, its length, and the checksum."""
    opening = read_at(BLOCK_BYTES, 0)
    magic, metadata_bytes, body_bytes, checksum = _PREFIX.unpack_from(opening.ljust(_PREFIX.size))
    if magic != _MAGIC or metadata_bytes > _MAX_METADATA_BYTES or body_bytes > SLICE_BYTES:
        raise DamagedRecord("it does not begin as an item does")
    end = _PREFIX.size + metadata_bytes
    return (opening if len(opening) >= end else read_at(end, 0)), end, body_bytes, checksum


def _decoded(metadata: bytes) -> tuple[ItemName, Head]:
    try:
        decoded = _decoder.decode(metadata)
        return parse_item_key(decoded.key), decoded.head
    except (msgspec.DecodeError, ValueError) as error:
        raise DamagedRecord(str(error)) from None
