"""The admin API client and the flags shared by the commands that talk to a running cell."""

import argparse
import http.client
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import msgspec

from edgeproxy.config.files import decode_text, listed_lines, read_text
from edgeproxy.config.sources import add_admin_flags, load_access
from edgeproxy.errors import UserError, describe_error, printable
from edgeproxy.jobs.orders import MAX_ORDER_BYTES, JobStatus, parse_url

TIMEOUT_SECONDS = 60
POLL_SECONDS = 0.1
LINE_EVERY_SECONDS = 5
_OWN_MACHINE = {"0.0.0.0": "127.0.0.1", "::": "::1"}

Answer = TypeVar("Answer")


class _Failure(msgspec.Struct):
    error: str


def add_job_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("urls", nargs="*", metavar="URL", help="a path, or a whole URL")
    parser.add_argument(
        "--from",
        dest="lists",
        action="append",
        default=[],
        metavar="FILE",
        help="a file with a URL on each line, where # begins a comment line; - for standard input",
    )
    parser.add_argument("--no-wait", action="store_true", help="return while the job still runs")
    parser.add_argument("--json", action="store_true", help="print the job as JSON")
    add_admin_flags(parser)


def urls_given(arguments: argparse.Namespace) -> list[str]:
    urls = list(arguments.urls)
    for name in arguments.lists:
        if name == "-":
            name = "standard input"
            text = decode_text(sys.stdin.buffer.read(MAX_ORDER_BYTES + 1), name, MAX_ORDER_BYTES)
        else:
            text = read_text(Path(name), MAX_ORDER_BYTES)
        for number, line in listed_lines(text):
            try:
                parse_url(line)
            except ValueError as error:
                raise UserError(f"{name}, line {number}: {error}") from None
            urls.append(line)
    return urls


class RemoteCell:
    def __init__(self, arguments: argparse.Namespace) -> None:
        access = load_access(arguments, os.environ)
        self._address, token = access.admin, access.admin_token
        self._headers = {"Authorization": b"Bearer " + token} if token else {}

    def start(self, kind: str, order: msgspec.Struct) -> JobStatus:
        try:
            return self.call("POST", kind, JobStatus, msgspec.json.encode(order))
        except UnicodeError:
            raise UserError("an argument is not valid UTF-8; percent-encode it") from None

    def cancel(self, job: JobStatus) -> JobStatus:
        return self.call("DELETE", f"jobs/{job.id}", JobStatus)

    def wait_for(self, job: JobStatus, progress: Callable[[JobStatus], str]) -> JobStatus:
        """Polls a job to its end. Progress goes to stderr: in place on a terminal, or as lines."""
        in_place, next_line = sys.stderr.isatty(), 0.0
        try:
            while job.state == "running":
                if in_place:
                    print(f"\r{progress(job)}\x1b[K", end="", file=sys.stderr, flush=True)
                elif time.monotonic() >= next_line:
                    print(progress(job), file=sys.stderr, flush=True)
                    next_line = time.monotonic() + LINE_EVERY_SECONDS
                time.sleep(POLL_SECONDS)
                job = self.call("GET", f"jobs/{job.id}", JobStatus)
        finally:
            if in_place:
                print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        return job

    def call(
        self, method: str, route: str, kind: type[Answer], body: bytes | None = None
    ) -> Answer:
        host, port = self._address
        connection = http.client.HTTPConnection(_OWN_MACHINE.get(host, host), port, TIMEOUT_SECONDS)
        try:
            headers = {"Content-Type": b"application/json", **self._headers}
            connection.request(method, f"/api/v1/{route}", body, headers)
            response = connection.getresponse()
            answer = response.read(MAX_ORDER_BYTES)
            if response.status in (200, 202):
                return msgspec.json.decode(answer, type=kind)
            raise UserError(printable(msgspec.json.decode(answer, type=_Failure).error))
        except OSError as error:
            why = describe_error(error)
            raise UserError(f"cannot reach the cell at {self._address} (--admin): {why}") from None
        except (msgspec.DecodeError, http.client.HTTPException):
            doubt = "is not a cell's admin port, or the cell's release is too old for this"
            raise UserError(f"{self._address} (--admin) {doubt}") from None
        finally:
            connection.close()
