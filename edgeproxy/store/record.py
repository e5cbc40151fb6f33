"""The bytes of an item's file: a fixed prefix, msgpack metadata, then the body."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import msgspec
from xxhash import xxh3_64_intdigest

from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, parse_item_key
from edgeproxy.store.item import Item

_MAGIC = b"EPI1"
_PREFIX = struct.Struct(">4sIIQ")  # Magic, metadata length, body length, checksum.
_MAX_METADATA_BYTES = 1 << 20


class DamagedRecord(Exception):
    pass


class _Metadata(msgspec.Struct):
    key: bytes
    head: Head


_decoder = msgspec.msgpack.Decoder(_Metadata)


def _checksum(metadata: bytes, body: bytes, namespace: int) -> int:
    return xxh3_64_intdigest(body, seed=xxh3_64_intdigest(metadata, seed=namespace))


def write_record(file: BinaryIO, item: Item, namespace: int) -> None:
    metadata = msgspec.msgpack.encode(_Metadata(item.key, item.head))
    checksum = _checksum(metadata, item.body, namespace)
    file.write(_PREFIX.pack(_MAGIC, len(metadata), len(item.body), checksum) + metadata)
    file.write(item.body)


def read_record(file: BinaryIO, namespace: int) -> Item:
    with _noticing_damage():
        metadata, body_bytes, checksum = _read_to_body(file)
        body = file.read(body_bytes)
        if len(body) != body_bytes or _checksum(metadata, body, namespace) != checksum:
            raise DamagedRecord("its checksum does not match")
        decoded = _decoder.decode(metadata)
        return Item(parse_item_key(decoded.key), decoded.head, body)


def read_label(file: BinaryIO) -> tuple[bytes, Head]:
    """The item's resource and head, unchecked: good for dropping it, and not for serving it."""
    with _noticing_damage():
        decoded = _decoder.decode(_read_to_body(file)[0])
        return parse_item_key(decoded.key).resource, decoded.head


def _read_to_body(file: BinaryIO) -> tuple[bytes, int, int]:
    magic, metadata_bytes, body_bytes, checksum = _PREFIX.unpack(file.read(_PREFIX.size))
    if magic != _MAGIC or metadata_bytes > _MAX_METADATA_BYTES or body_bytes > SLICE_BYTES:
        raise DamagedRecord("it does not begin as an item does")
    return file.read(metadata_bytes), body_bytes, checksum


@contextmanager
def _noticing_damage() -> Iterator[None]:
    try:
        yield
    except (struct.error, msgspec.DecodeError, ValueError) as error:
        raise DamagedRecord(str(error)) from None
