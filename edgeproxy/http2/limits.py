"""How much a peer may ask of one connection (RFC 9113 section 10.5)."""

from edgeproxy.http2.frames import ErrorCode, Violation

MAX_STREAMS = 128
MAX_HEADER_LIST_BYTES = 64 * 1024
"""As it is announced. A list of up to twice this is still read, so that it can be answered."""
MAX_BLOCK_BYTES, MAX_CONTINUATIONS = 80 * 1024, 32
STREAM_WINDOW = 128 * 1024
"""How much of a request's body may be unread."""
CONNECTION_WINDOW = 1 << 20
"""It is given back as bytes arrive, so a body that nobody reads holds up no other."""
EMPTY_FRAMES_A_REQUEST = 4
"""What each request earns, since browsers send priorities and windows along with it."""


class Budget:
    """A burst of frames that do no useful work, and the rate at which it is replenished."""

    __slots__ = ("_a_second", "_burst", "_what", "left")

    def __init__(self, what: str, burst: int, a_second: int) -> None:
        self._what, self._burst, self._a_second = what, burst, a_second
        self.left: float = burst

    def spend(self) -> None:
        self.left -= 1
        if self.left < 0:
            raise Violation(ErrorCode.ENHANCE_YOUR_CALM, f"too many {self._what}")

    def pass_time(self, seconds: float) -> None:
        self.left = min(self.left + seconds * self._a_second, self._burst)


class Budgets:
    __slots__ = ("empty_frames", "pings", "resets", "settings")

    def __init__(self) -> None:
        # Those that the peer provokes count too, as they free a stream just as well.
        self.resets = Budget("streams were reset or refused", 2 * MAX_STREAMS, 32)
        self.pings = Budget("PING frames", 128, 32)
        self.settings = Budget("SETTINGS frames", 32, 2)
        self.empty_frames = Budget("frames that carry nothing", 1024, 128)

    def pass_time(self, seconds: float) -> None:
        for each in (self.resets, self.pings, self.settings, self.empty_frames):
            each.pass_time(seconds)
