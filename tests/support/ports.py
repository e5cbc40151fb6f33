"""Ports to name before anything listens on them."""

import os
import socket
from itertools import count, islice

# Below where Linux and macOS find the ports for `bind(0)` and for outgoing connections, either of
# which could otherwise take one between its choice here and its use.
_CHOICES = range(20_000, 32_768)
# Each of pytest's workers keeps to ports of its own, or a request to one test's stopped server
# could reach another's.
_WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
_CHOICES = _CHOICES[int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % _WORKERS :: _WORKERS]
# No port comes up again soon, and runs side by side start far apart.
_turns = count(os.getpid() * 4099)


def free_ports(number):
    candidates = (_CHOICES[turn % len(_CHOICES)] for turn in islice(_turns, len(_CHOICES)))
    ports = list(islice(filter(_is_free, candidates), number))
    assert len(ports) == number, f"no free port in {_CHOICES}"
    return ports


def _is_free(port):
    try:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
    except OSError:
        return False
    return True
