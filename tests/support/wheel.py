"""The project's wheel, built once in a run for all the tests and workers that install it."""

import fcntl
import os
import sys

from tests.support.programs import output_of


def built_wheel(checkout, tmp_path_factory):
    shared = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        shared = shared.parent
    with (shared / "dist.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not any(shared.glob("dist/*.whl")):
            output_of(sys.executable, "-m", "build", "--outdir", shared / "dist", checkout)
    [wheel] = shared.glob("dist/*.whl")
    return wheel
