"""The frame layer against `h2` on random conversations, and against random damage."""

import random

import pytest
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.settings import SettingCodes

from edgeproxy.http2.fields import Malformed, as_http1
from edgeproxy.http2.frames import ErrorCode, Violation
from edgeproxy.http2.limits import MAX_STREAMS
from edgeproxy.http2.session import Session
from tests.support.http2 import raw_frame, request_fields


class Echo:
    """Answers each request with its path and its body, which it repeats as often as that says."""

    def __init__(self):
        self.session, self.bodies, self.paths = Session(self), {}, {}

    def on_request(self, stream, fields):
        try:
            request = as_http1(fields, has_content=not stream.request_has_ended)
        except Malformed:
            return self.session.reset(stream, ErrorCode.PROTOCOL_ERROR)
        assert request.block.count(b"\n") == request.block.count(b"\r\n") <= len(fields) + 4
        self.paths[stream.number], self.bodies[stream.number] = request.target, b""
        return self.on_content(stream, b"")

    def on_content(self, stream, content):
        self.bodies[stream.number] += content
        self.session.note_read(stream, len(content))
        if stream.request_has_ended:
            sender, path = self.session.sender, self.paths[stream.number]
            sender.send_head(stream, b"HTTP/1.1 200 OK\r\nX-Path: %b\r\n" % path, False)
            for _ in range(len(path) % 4):
                if body := self.bodies[stream.number]:
                    sender.enqueue(stream, memoryview(body))
            sender.end(stream, ErrorCode.NO_ERROR)

    def on_room(self, stream):
        pass

    def on_closed(self, stream, is_whole):
        self.bodies.pop(stream.number, None)


class Conversation:
    """`h2` raises if a window is overrun, or a frame is out of place."""

    def __init__(self, seed):
        self.chance, self.server = random.Random(seed), Echo()
        self.client = H2Connection(H2Configuration(header_encoding="ascii"))
        self.client.initiate_connection()
        self.uploads, self.expected, self.got, self.ended, self.unreturned = {}, {}, {}, set(), []
        self.to_server = self.to_client = self.transcript = b""

    def begin(self):
        chance, number = self.chance, self.client.get_next_available_stream_id()
        path, body = "/" * chance.randint(1, 9), chance.randbytes(chance.choice([0, 9, 50_000]))
        # h2 cannot split a block that follows a priority.
        value, weight = chance.choice([("a", None), ("b" * 50, 16), ("{" * 20_000, None)])
        fields = request_fields(path, {"x": value}, "PUT")
        self.client.send_headers(number, fields, priority_weight=weight)
        self.uploads[number], self.got[number] = body, b""
        self.expected[number] = path.encode() + body * (len(path) % 4)

    def upload(self):
        for number, rest in list(self.uploads.items()):
            room = min(self.client.local_flow_control_window(number), 16384) - 10
            size = min(self.chance.randint(1, 20_000), room)
            if size > 0:
                ends, padding = size >= len(rest), self.chance.choice([None, 0, 9])
                self.client.send_data(number, rest[:size], ends, padding)
                self.uploads[number] = rest[size:]
                if ends:
                    del self.uploads[number]

    def cancel(self):
        if going := sorted(self.expected.keys() - self.ended):
            self.client.reset_stream(number := self.chance.choice(going))
            self.uploads.pop(number, None), self.expected.pop(number)

    def change_settings(self):
        name, values = self.chance.choice(
            [
                (SettingCodes.INITIAL_WINDOW_SIZE, [1000, 20_000, 1 << 20]),
                (SettingCodes.HEADER_TABLE_SIZE, [0, 100, 8192]),
            ]
        )
        # h2 takes an acknowledgement for that of each setting's oldest change.
        self.carry(all_of_it=True)
        self.client.update_settings({name: self.chance.choice(values)})
        self.carry(all_of_it=True)

    def give_back(self):
        for size, number in self.unreturned:
            self.client.increment_flow_control_window(size)
            if number in self.expected and number not in self.ended:
                self.client.increment_flow_control_window(size, number)
        self.unreturned = []

    def carry(self, *, all_of_it=False):
        session = self.server.session
        self.to_server += self.client.data_to_send()
        size = len(self.to_server) if all_of_it else self.chance.choice([1, 9, 30, 40_000])
        session.receive(self.to_server[:size])
        self.transcript, self.to_server = (
            self.transcript + self.to_server[:size],
            self.to_server[size:],
        )
        session.sender.send_queued(self.chance.randint(1, 200_000))
        self.to_client += session.sender.take_output()
        size = len(self.to_client) if all_of_it else self.chance.choice([1, 9, 30, 40_000])
        data, self.to_client = self.to_client[:size], self.to_client[size:]
        for event in self.client.receive_data(data):
            if isinstance(event, events.ResponseReceived):
                self.got[event.stream_id] += dict(event.headers)["x-path"].encode()
            elif isinstance(event, events.DataReceived) and event.data:
                self.got[event.stream_id] += event.data
                self.unreturned.append((len(event.data), event.stream_id))
            elif isinstance(event, events.StreamEnded):
                self.ended.add(event.stream_id)

    def run(self, steps):
        moves = [self.begin, self.upload, self.cancel, self.change_settings, self.give_back]
        moves += [self.carry, lambda: self.client.ping(bytes(8))]
        for move in self.chance.choices(moves, [4, 6, 1, 1, 3, 9, 1], k=steps):
            move()
        for _ in range(5000):
            if self.ended >= self.expected.keys() and not self.server.session.streams:
                return
            self.upload(), self.give_back(), self.carry(all_of_it=True)
        pytest.fail("the streams did not end")


@pytest.mark.parametrize("seed", range(12))
def test_every_stream_gets_its_own_bytes_within_the_windows(seed):
    talk = Conversation(seed)
    talk.run(80)
    assert talk.expected
    assert {number: talk.got[number] for number in talk.expected} == talk.expected
    assert not talk.server.bodies and not talk.server.session.sender.turns


def random_frame(chance):
    size = chance.choice([0, 1, 4, 4, 5, 6, 8, 20])
    payload = chance.choice(
        [bytes(size), chance.randbytes(size), b"\x82" * size, b"\1".rjust(size, b"\0")]
    )
    flags = chance.choice([0, 1, 4, 5, 8, 0x25, chance.randrange(256)])
    return raw_frame(
        chance.randrange(11), flags, chance.choice([0, 1, 3, 5, 7, 2**31 + 1]), payload
    )


def fuzz(seed):
    """Feeds a session a good conversation with frames put in, dropped or damaged."""
    chance, client = random.Random(seed), H2Connection()
    client.initiate_connection()
    parts = [client.data_to_send()]
    for number in (1, 3, 5):
        client.send_headers(number, request_fields("/a", {"cookie": "a"}, "PUT"))
        parts.append(client.data_to_send())
        client.send_data(number, b"body", end_stream=number != 3, pad_length=2)
        parts.append(client.data_to_send())
    for _ in range(chance.randint(1, 4)):
        place = chance.randrange(1, len(parts))
        damaged = bytearray(parts[place] or b"\0")
        damaged[chance.randrange(len(damaged))] ^= 1 << chance.randrange(8)
        parts[place] = chance.choice([bytes(damaged), b"", random_frame(chance) + parts[place]])
    session = Echo().session
    try:
        for part in parts:
            session.receive(part)
            session.sender.send_queued(1000)
            assert len(session.streams) <= MAX_STREAMS
    except Violation as violation:
        session.leave(violation.code, str(violation))
        return violation.code
    finally:
        session.close()
        assert not session.streams and not session.sender.turns
    return ErrorCode.NO_ERROR


def test_damage_ends_in_nothing_worse_than_a_named_error():
    assert len(set(map(fuzz, range(1500)))) >= 5
