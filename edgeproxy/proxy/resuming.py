"""Lets a second fetch take over a response that has no validator to vouch for it."""

from xxhash import xxh3_128

from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head

_IDENTITY = (b"etag", b"last-modified", b"content-type", b"content-encoding", b"content-range")


class ObjectChanged(Exception):
    """The origin no longer has the version that the response began with."""


def describe_the_same(old: Fields, new: Fields) -> bool:
    return all(old.get(name) == new.get(name) for name in _IDENTITY)


def could_be_same(old: Head, status: int, length: int | None, fields: Fields) -> bool:
    lengths_agree = None in (old.length, length) or old.length == length
    return old.status == status and lengths_agree and describe_the_same(old.fields(), fields)


class ResumeCheck:
    """A digest of what was sent. After `rewind`, the source must repeat that before it goes on."""

    def __init__(self) -> None:
        self.sent_bytes = 0
        self._to_repeat = 0
        self._sent, self._repeated = xxh3_128(), xxh3_128()

    def rewind(self) -> None:
        self._to_repeat = self.sent_bytes
        self._repeated.reset()

    def unsent_part(self, content: memoryview) -> memoryview:
        if self._to_repeat:
            old, content = content[: self._to_repeat], content[self._to_repeat :]
            self._repeated.update(old)
            self._to_repeat -= len(old)
            if not self._to_repeat and self._repeated.digest() != self._sent.digest():
                raise ObjectChanged
        return content

    def note_sent(self, content: memoryview) -> None:
        self._sent.update(content)
        self.sent_bytes += len(content)

    def finish(self) -> None:
        if self._to_repeat:
            raise ObjectChanged
