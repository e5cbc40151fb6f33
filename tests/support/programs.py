"""Outside programs that some tests need."""

import os
import shutil
import subprocess

import pytest


def require(name):
    """The program's path. Without it the test is skipped, or fails when CI=true."""
    path = shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    require_that(path is not None, f"{name} is not installed")
    return path


def require_that(holds, otherwise):
    if os.environ.get("QUICK") == "true":
        pytest.skip("make quick runs no outside program")
    if not holds:
        if os.environ.get("CI") == "true":
            pytest.fail(f"{otherwise}, and this test must run")
        pytest.skip(otherwise)


def output_of(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
