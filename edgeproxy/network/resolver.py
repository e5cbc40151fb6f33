"""A DNS resolver that remembers answers for when the system's resolver is slow or dead.

The C library answers, so /etc/hosts, search domains and nsswitch.conf work as for any program. Each
question has a thread of its own, which nothing waits for: the loop's pool has two for all names,
and holds up an exit.
"""

import asyncio
import logging
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from time import monotonic

from edgeproxy.errors import describe_os_error

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 0.1
"""How long to wait for a new answer when an earlier one is at hand."""
SHUN_SECONDS = 60
MAX_NAMES = 1024

Answer = list[str] | OSError


@dataclass(slots=True)
class _Name:
    addresses: list[str] = field(default_factory=list)
    shunned_until: dict[str, float] = field(default_factory=dict)
    question: asyncio.Future[Answer] | None = None
    asked_at: float = 0
    is_remembered: bool = False
    is_slow: bool = False
    is_failing: bool = False


class Resolver:
    def __init__(self) -> None:
        self.changed = asyncio.Event()
        """An event that is set when `known` changes."""
        self._names: dict[str, _Name] = {}

    @property
    def known(self) -> dict[str, list[str]]:
        return {host: name.addresses for host, name in self._names.items() if name.addresses}

    def restore(self, known: dict[str, list[str]]) -> None:
        for host in list(known)[-MAX_NAMES // 2 :]:
            self._name(host).addresses = known[host]

    async def look_up(self, host: str) -> list[str]:
        """Look the host's addresses up afresh, however long it takes. Raises OSError."""
        answer = await asyncio.shield(self._ask(host, self._name(host)))
        if isinstance(answer, OSError):
            raise type(answer)(*answer.args)
        return answer

    async def addresses_of(self, host: str) -> list[str]:
        """The host's best known addresses, in the order in which to try them. Raises OSError."""
        name = self._name(host)
        name.is_remembered = True
        if not name.addresses:
            return await self.look_up(host)
        question = self._ask(host, name)
        if not name.is_slow:
            await asyncio.wait([question], timeout=name.asked_at + PATIENCE_SECONDS - monotonic())
        now = monotonic()
        return sorted(name.addresses, key=lambda each: max(name.shunned_until.get(each, -inf), now))

    def shun(self, host: str, address: str) -> None:
        """Put an address behind the host's other addresses for a while."""
        if (name := self._names.get(host)) and address in name.addresses:
            name.shunned_until[address] = monotonic() + SHUN_SECONDS

    def _name(self, host: str) -> _Name:
        """Find or make the host's entry. A full table drops its least recently used idle one."""
        if host not in self._names and len(self._names) >= MAX_NAMES:
            idle = next((key for key, each in self._names.items() if not each.question), None)
            if idle is None:
                raise OSError(f"{MAX_NAMES} other names are being looked up")
            del self._names[idle]
        name = self._names[host] = self._names.pop(host) if host in self._names else _Name()
        return name

    def _ask(self, host: str, name: _Name) -> asyncio.Future[Answer]:
        """Start a look-up on a thread, or join the one that is under way for this name."""
        if name.question is not None:
            return name.question
        loop = asyncio.get_running_loop()

        def ask() -> None:
            answer = _answer_for(host)
            with suppress(RuntimeError):  # The loop has closed meanwhile.
                loop.call_soon_threadsafe(self._note, host, name, answer)

        try:
            threading.Thread(target=ask, name="look-up", daemon=True).start()
        except RuntimeError as error:
            loop.call_soon(self._note, host, name, OSError(str(error)))
        name.question, name.asked_at = loop.create_future(), monotonic()
        return name.question

    def _note(self, host: str, name: _Name, answer: Answer) -> None:
        assert name.question is not None
        name.question.set_result(answer)
        name.question, name.is_slow = None, monotonic() - name.asked_at > PATIENCE_SECONDS
        if not name.is_remembered:
            return
        if not isinstance(answer, OSError):
            if set(answer) != set(name.addresses):
                self.changed.set()
            name.addresses, name.is_failing = answer, False
            for gone in name.shunned_until.keys() - answer:
                del name.shunned_until[gone]
        elif name.addresses and not name.is_failing:
            name.is_failing = True
            why = describe_os_error(answer)
            log.warning("cannot look up %s: %s; its last addresses stay in use", host, why)


def ask_system(host: str) -> list[str]:
    """Look the host up with getaddrinfo, which blocks. Raises OSError or UnicodeError."""
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    # The fourth part of a link-local IPv6 address is its interface.
    places: list[tuple[object, ...]] = [place for *_, place in found]
    hosts = (f"{each[0]}%{each[3]}" if any(each[3:]) else str(each[0]) for each in places)
    return list(dict.fromkeys(hosts))


def _answer_for(host: str) -> Answer:
    try:
        return ask_system(host)
    except OSError as error:
        return error
    except UnicodeError:
        return OSError("its name is not valid")
