"""Outside programs that some tests need."""

import os
import shutil

import pytest


def require(name):
    """The program's path. Without it the test is skipped, or fails when CI=true."""
    path = shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    if path is None:
        if os.environ.get("CI") == "true":
            pytest.fail(f"{name} is not installed, and CI must run this test")
        pytest.skip(f"{name} is not installed")
    return path
