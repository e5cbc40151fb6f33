"""Files for a real web server to serve."""

import os
import random
import time
from functools import cache

from tests.support.origin import MIB

LONG_AGO = int(time.time()) - 30 * 86_400


@cache
def film():
    return random.Random(0).randbytes(48 * MIB)


def publish(path, content, modified=LONG_AGO):
    """In one step, as a packager does. A `modified` of None is now."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.parent.chmod(0o755)
    draft = path.with_name("draft")
    draft.write_bytes(content)
    draft.chmod(0o644)
    if modified is not None:
        os.utime(draft, (modified, modified))
    draft.replace(path)


def append(path, content):
    with path.open("ab") as file:
        file.write(content)


def check_body(response, status, content):
    """Spares pytest a comparison, line by line, of megabytes."""
    got = f"{response.status} with {len(response.body)} of {len(content)} bytes: {response.headers}"
    assert (response.status, response.cut) == (status, False), got
    assert response.body == content, got


async def check_range(cell, target, content, start, length):
    last = start + length - 1
    response = await cell.get(target, {"Range": f"bytes={start}-{last}"})
    check_body(response, 206, content[start : last + 1])
    assert response.headers["content-range"].startswith(f"bytes {start}-{last}/"), response.headers
    return response
