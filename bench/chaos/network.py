"""Links between cells that can be cut: by nftables in a namespace of our own, or else by relays."""

import os
import shutil
import subprocess
import sys
from collections.abc import Collection
from contextlib import AsyncExitStack
from itertools import permutations

from tests.support.links import Mesh

_OUTER_NAMESPACE = "CHAOS_OUTER_NAMESPACE"
_RULES = """
table ip chaos {
    set cut { type ipv4_addr; }
    chain in { type filter hook input priority 0; ip daddr @cut drop; ip saddr @cut drop; }
}
"""


def _program(name: str) -> str:
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin") or name


def enter_namespace() -> bool:
    """Runs this program again in a new network namespace. False if that is not permitted."""
    if not os.path.exists("/proc/self/ns/net"):
        return False
    own = os.readlink("/proc/self/ns/net")
    if _OUTER_NAMESPACE in os.environ:
        return os.environ[_OUTER_NAMESPACE] != own
    unshare = [_program("unshare"), "--net", *(["--map-root-user"] if os.geteuid() else [])]
    trials = ([_program("ip"), "link", "set", "lo", "up"], [_program("nft"), _RULES])
    try:
        for trial in trials:
            subprocess.run([*unshare, *trial], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    command = [*unshare, sys.executable, *sys.orig_argv[1:]]
    return os.execve(command[0], command, os.environ | {_OUTER_NAMESPACE: own})


class Firewall:
    """Each cell calls each other one at a loopback address of that pair's own."""

    description = "packets dropped by nftables in a network namespace"
    listening_host = "0.0.0.0"

    async def lay(self, ports: list[int], _: AsyncExitStack) -> None:
        self._ports = ports
        subprocess.run([_program("ip"), "link", "set", "lo", "up"], check=True)
        subprocess.run([_program("nft"), _RULES], check=True)

    def address(self, caller: int, called: int) -> str:
        return f"{self._host(caller, called)}:{self._ports[called]}"

    def cut_off(self, side: Collection[int]) -> None:
        """With no side, all links work."""
        pairs = permutations(range(len(self._ports)), 2)
        hosts = [self._host(a, b) for a, b in pairs if (a in side) != (b in side)]
        added = f"; add element ip chaos cut {{ {', '.join(hosts)} }}" if hosts else ""
        subprocess.run([_program("nft"), f"flush set ip chaos cut{added}"], check=True)

    @staticmethod
    def _host(caller: int, called: int) -> str:
        return f"127.1.{caller + 1}.{called + 1}"


class Relays:
    description = "relays that stop passing bytes on"
    listening_host = "127.0.0.1"

    async def lay(self, ports: list[int], stack: AsyncExitStack) -> None:
        self._mesh = await stack.enter_async_context(Mesh())
        await self._mesh.lay(ports, records=False)

    def address(self, caller: int, called: int) -> str:
        return str(self._mesh.links[caller, called].address)

    def cut_off(self, side: Collection[int]) -> None:
        self._mesh.cut_off(*side)
