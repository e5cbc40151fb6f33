"""A small file system of its own, in a mount namespace that ends with its user."""

import errno
import os
import subprocess
from pathlib import Path


def private_mounts():
    """The words that run a command in a mount namespace of its own. None if that is forbidden."""
    words = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
    try:
        subprocess.run(
            [*words, "mount", "-t", "tmpfs", "x", "/mnt"], check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    return words


class SmallDisk:
    """Any process of this user reaches it at `path`. `options` are those of tmpfs."""

    def __init__(self, mount_point, options):
        self._mount_point, self._options = mount_point, options

    def __enter__(self):
        self._mount_point.mkdir()
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._shell = subprocess.Popen([*private_mounts(), "sh"], **pipes, cwd=self._mount_point)
        self.path = Path(f"/proc/{self._shell.pid}/root{self._mount_point.resolve()}")
        self._mount(f"-t tmpfs -o {self._options} disk")
        return self

    def __exit__(self, *_):
        self._shell.communicate()

    def remount(self, options):
        self._mount(f"-o remount,{options}")

    def fill(self):
        """As another program would."""
        try:
            with open(self.path / "filler", "ab", buffering=0) as filler:
                while True:
                    filler.write(bytes(1 << 18))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise

    def free(self):
        (self.path / "filler").unlink(missing_ok=True)

    def _mount(self, words):
        print(f'mount {words} "$PWD"; echo $?', file=self._shell.stdin, flush=True)
        if self._shell.stdout.readline() != "0\n":
            raise OSError(f"mount {words} failed")
