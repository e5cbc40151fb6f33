"""The outside programs, and what to install when one is missing."""

import os
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

from tests.support import npm
from tests.support.browser import SCRIPTS

BROWSER = "chromium-headless-shell"
"""Chromium without its windows, which cost a second or more of processor time for each viewer."""
SLICE_PLUGIN = Path("/usr/lib/trafficserver/modules/slice.so")
_PACKAGES = {
    BROWSER: BROWSER,
    "ffmpeg": "ffmpeg",
    "nginx": "nginx-light",
    "traffic_server": "trafficserver",
}


def find(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


def program(name: str) -> str:
    return find(name) or sys.exit(f"the benchmark needs {name}")


def missing(players: Iterable[str], *, traffic_server: bool) -> list[str]:
    """A line for each thing that is not installed."""
    lines = [
        f"{name}: apt-get install {package}"
        for name, package in _PACKAGES.items()
        if (traffic_server or name != "traffic_server") and not find(name)
    ]
    if traffic_server and not SLICE_PLUGIN.exists():
        lines.append(f"{SLICE_PLUGIN}: apt-get install trafficserver-experimental-plugins")
    return lines + [
        f"{player}: apt-get install npm, then make npm-packages"
        for player in players
        if player in SCRIPTS and not (npm.DIRECTORY / "node_modules" / SCRIPTS[player][0]).exists()
    ]
