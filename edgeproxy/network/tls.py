"""A TLS layer between a socket's transport and an asyncio protocol.

uvloop's own layer drops what it has buffered if the peer ends the connection while reading is
paused, and cannot close one direction alone. This one buffers nothing: what arrives is decrypted
and passed on at once, and flow control is the socket's.
"""

import asyncio
import ssl
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from edgeproxy.network.tcp import unread_input, was_reset

RECORD_BYTES = 16 * 1024

Buffer = bytes | bytearray | memoryview


class TlsTransport(asyncio.Transport, asyncio.Protocol):
    """Speaks TLS on a socket's transport, and is the plaintext transport of a protocol.

    The protocol is connected along with the socket, and hears nothing until the handshake ends.
    Its `eof_received` is called however the input ends. `ended_in_order` then tells how.
    """

    __slots__ = (
        "_error",
        "_handshake",
        "_incoming",
        "_input_has_ended",
        "_is_established",
        "_on_established",
        "_outgoing",
        "_output_has_ended",
        "_protocol",
        "_socket",
        "_tls",
        "has_close_notify",
    )

    def __init__(
        self,
        protocol: asyncio.Protocol,
        context: ssl.SSLContext,
        server_name: str | None = None,
        on_established: Callable[["TlsTransport"], None] | None = None,
    ) -> None:
        """Wrap `protocol` as a client of `server_name`, or as the server if there is none."""
        self.has_close_notify = False
        self._protocol, self._on_established = protocol, on_established
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, not server_name, server_name)
        self._is_established = self._input_has_ended = self._output_has_ended = False
        self._handshake = asyncio.Event() if server_name else None
        self._error: Exception | None = None

    async def established(self) -> None:
        """Wait for a client's handshake to finish. Raises OSError if it fails."""
        assert self._handshake is not None
        await self._handshake.wait()
        if not self._is_established:
            raise self._error or ConnectionResetError("it closed the connection amid the handshake")

    # Called by the protocol.

    @property
    def application_protocol(self) -> str | None:
        return self._tls.selected_alpn_protocol()

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = cast(asyncio.Protocol, protocol)

    def write(self, data: Buffer) -> None:
        try:
            written = self._tls.write(data) if data else 0
            while written < len(data):
                written += self._tls.write(memoryview(data)[written:])
        except ssl.SSLError as error:
            self._fail(error)
        else:
            self._socket.write(self._outgoing.read())

    def writelines(self, list_of_data: Iterable[Buffer]) -> None:
        self.write(b"".join(list_of_data))  # Or each would be a record.

    def write_eof(self) -> None:
        """Send close_notify, but leave TCP open: some peers lose unread data when that ends."""
        if not self._is_established:
            self.abort()
        elif not (self._output_has_ended or self._socket.is_closing()):
            self._output_has_ended = True
            with suppress(ssl.SSLError):  # It would like to wait for the peer's close_notify.
                self._tls.unwrap()
            self._send_records()

    def close(self) -> None:
        self.write_eof()
        self._socket.close()

    def abort(self) -> None:
        self._socket.abort()

    def is_closing(self) -> bool:
        return self._socket.is_closing()

    def pause_reading(self) -> None:
        self._socket.pause_reading()

    def resume_reading(self) -> None:
        self._socket.resume_reading()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._socket.set_write_buffer_limits(high, low)

    def get_write_buffer_size(self) -> int:
        return self._socket.get_write_buffer_size()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._socket.get_extra_info(name, default)

    # Called by the socket's transport.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self._protocol.connection_made(self)
        if self._handshake is not None:
            self._shake_hands()

    def data_received(self, data: bytes) -> None:
        if self._input_has_ended:
            return
        incoming, records, failure = self._incoming, [], None
        incoming.write(data)
        if not (self._is_established or self._shake_hands()):
            return
        try:
            while incoming.pending:
                if not (record := self._tls.read(RECORD_BYTES)):
                    raise ssl.SSLZeroReturnError
                records.append(record)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.has_close_notify = True
        except ssl.SSLError as error:
            failure = error
        if self._outgoing.pending:
            self._send_records()
        if records:
            self._protocol.data_received(b"".join(records))
        if failure is not None:
            self._fail(failure)
        elif self.has_close_notify:
            self.eof_received()

    def eof_received(self) -> bool:
        if not self._input_has_ended:
            self._input_has_ended = True
            if not (self._is_established and self._protocol.eof_received()):
                self.close()
        return True

    def connection_lost(self, error: Exception | None) -> None:
        if self._handshake is not None:
            if error is not None:
                for data in unread_input(self._socket):
                    self.data_received(data)
            self._handshake.set()
        self._error = self._error or error
        # The protocol refers to this transport, and a cycle would keep OpenSSL's buffers for long.
        protocol, self._protocol, self._on_established = self._protocol, asyncio.Protocol(), None
        protocol.connection_lost(self._error)

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()

    def _shake_hands(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            self._error, self._input_has_ended = error, True
        else:
            self._is_established = True
            if self._handshake is not None:
                self._handshake.set()
        self._send_records()
        if self._error is not None:
            self._socket.close()  # Behind the alert that tells the peer why.
        elif self._is_established and (tell := self._on_established):
            self._on_established = None
            tell(self)
        return self._is_established

    def _send_records(self) -> None:
        if (records := self._outgoing.read()) and not self._socket.is_closing():
            self._socket.write(records)

    def _fail(self, error: Exception) -> None:
        self._error, self._input_has_ended = self._error or error, True
        self._socket.abort()


def verifying_context(ca_file: Path | None, *, also_system: bool = False) -> ssl.SSLContext:
    """A client's context, alike on every Python. With no file, it trusts what the system does."""
    context = ssl.create_default_context(cafile=ca_file)
    if also_system and ca_file is not None:
        context.load_default_certs()
    # Python 3.13 would refuse many private authorities that curl and nginx accept.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def ended_in_order(transport: asyncio.BaseTransport) -> bool:
    """Whether the peer meant to end here (RFC 9112 sections 8 and 9.8). For `eof_received`."""
    if isinstance(transport, TlsTransport):
        return transport.has_close_notify
    return not was_reset(transport)
