"""One viewer's connection to one cell. Every request is checked, and reported by its outcome."""

import http.client
import logging
import time
from itertools import count
from time import perf_counter

from locust.env import Environment
from xxhash import xxh3_128

from edgeproxy.errors import describe_error
from edgeproxy.units import OriginUrl
from loadtest.measuring import FIRST_BYTE, record_time
from loadtest.responses import BadResponse, Check, Response, outcome_of

log = logging.getLogger(__name__)

SILENCE_SECONDS = 60
READ_BYTES = 1 << 16
MAX_KEPT_BYTES = 16_000_000
FAILURES_LOGGED = 20

_failures = count()


class Connection:
    def __init__(
        self, environment: Environment, cell: OriginUrl, bytes_a_second: int = 0, viewer: str = ""
    ) -> None:
        kind = http.client.HTTPSConnection if cell.tls else http.client.HTTPConnection
        self.cell, self.viewer = cell, viewer
        self._environment = environment
        self._http = kind(*cell.address, timeout=SILENCE_SECONDS)
        self._bytes_a_second = bytes_a_second

    def close(self) -> None:
        self._http.close()

    def get(
        self,
        kind: str,
        target: str,
        check: Check,
        *,
        host: str = "",
        span: range | None = None,
        keep: bool = False,
    ) -> Response | None:
        """None after a failure, which has been reported."""
        # All viewers have one address, so a cell can tell them apart only by this.
        headers = {"User-Agent": f"edgeproxy-loadtest/{self.viewer}"}
        if host:
            headers["Host"] = host
        if span is not None:
            headers["Range"] = f"bytes={span.start}-{span.stop - 1}"
        began, outcome, response, failure = perf_counter(), "no answer", None, None
        try:
            answer = self._ask(target, headers)
            outcome = outcome_of(answer.headers)
            record_time(self._environment, FIRST_BYTE, outcome, perf_counter() - began)
            response = self._read(answer, began, keep)
            check(response)
        except BadResponse as error:
            failure = error
        except OSError as error:
            failure = BadResponse(describe_error(error))
        except (http.client.HTTPException, ValueError) as error:
            failure = BadResponse(type(error).__name__)
        finally:
            if response is None:  # Also when the viewer leaves in mid-body.
                self.close()
        if failure is not None and next(_failures) < FAILURES_LOGGED:
            log.warning("%s for %r at %s (%s)", failure, target[:200], self.cell, outcome)
        self._environment.events.request.fire(
            request_type=kind,
            name=outcome,
            response_time=1000 * (response.seconds if response else perf_counter() - began),
            response_length=response.length if response else 0,
            exception=failure,
            context={},
        )
        return None if failure else response

    def _ask(self, target: str, headers: dict[str, str]) -> http.client.HTTPResponse:
        was_open = self._http.sock is not None
        try:
            self._http.request("GET", target, headers=headers)
            return self._http.getresponse()
        except ConnectionError:
            if not was_open:
                raise
        self.close()  # The cell had closed it while it was idle.
        return self._ask(target, headers)

    def _read(self, answer: http.client.HTTPResponse, began: float, keep: bool) -> Response:
        announced, digest, length, kept = answer.length, xxh3_128(), 0, []
        flowing_since = perf_counter()
        while piece := answer.read(READ_BYTES):
            digest.update(piece)
            length += len(piece)
            if keep:
                kept.append(piece)
                if length > MAX_KEPT_BYTES:
                    raise BadResponse(f"a playlist of over {MAX_KEPT_BYTES:,} bytes")
            if self._bytes_a_second:
                time.sleep(max(flowing_since + length / self._bytes_a_second - perf_counter(), 0))
        if announced not in (None, length):
            raise BadResponse("cut body")
        body, seconds = b"".join(kept), perf_counter() - began
        return Response(answer.status, answer.headers, length, digest.digest(), body, seconds)
