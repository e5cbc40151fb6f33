"""Containers without an engine: each has an address, a read-only root, and no privilege.

They share a bridge in a network namespace of the test's own, which leads nowhere else.
"""

import ctypes
import http.client
import json
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from tests.support.programs import output_of, require, require_that

_SUBNET = "10.213.0"
_CLONE_NEWNET = 0x40000000


class Container:
    def __init__(self, network, name, address, holder):
        self.name, self.address = name, address
        self._network, self._holder = network, holder
        self._log = network.directory / f"{name}.log"
        self.process = None

    def create(self, image, *, command=None, args=None, env=(), user=None, mounts=(), tmpfs=()):
        """`mounts` maps a path inside to a directory that is read-only, or to a volume's name."""
        self.image = image
        self._words = [*(command or image.entrypoint), *(args or ([] if command else image.cmd))]
        uid, gid = (user or image.user).split(":")
        box = [
            require("bwrap"),
            "--unshare-pid",
            "--as-pid-1",
            "--unshare-uts",
            "--die-with-parent",
        ]
        box += ["--hostname", self.name, "--dev", "/dev", "--proc", "/proc", "--clearenv"]
        # First, since the checkout may be under /tmp.
        for inside in tmpfs:
            box += ["--perms", "1777", "--tmpfs", inside]
        for inside, outside in {**image.files, "/etc/hosts": self._network.hosts}.items():
            # bwrap would copy a parent's mode, and a home directory is closed to others.
            box += [
                "--perms",
                "755",
                "--dir",
                os.path.dirname(inside),
                "--ro-bind",
                outside,
                inside,
            ]
        for inside, source in dict(mounts).items():
            if isinstance(source, str):
                volume = self._network.directory / "volumes" / source
                volume.mkdir(parents=True, exist_ok=True)
                os.chown(volume, int(uid), int(gid))
                box += [
                    "--perms",
                    "755",
                    "--dir",
                    os.path.dirname(inside),
                    "--bind",
                    volume,
                    inside,
                ]
            else:
                box += ["--ro-bind", source, inside]
        for key, value in (image.env | dict(env)).items():
            box += ["--setenv", key, value]
        self._box = ["nsenter", f"--net={self._holder}", *box, "--chdir", image.workdir]
        self._box += ["--remount-ro", "/", "--cap-add", "CAP_SETUID", "--cap-add", "CAP_SETGID"]
        self._as_user = ["setpriv", f"--reuid={uid}", f"--regid={gid}", "--clear-groups"]
        self._as_user += ["--no-new-privs", "--pdeathsig=KILL"]
        if image.is_stand_in:  # The checkout may be closed to other users.
            self._box += ["--cap-add", "CAP_DAC_READ_SEARCH"]
            self._as_user += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        return self

    def start(self):
        reading, writing = os.pipe()
        with self._log.open("ab") as log, open(reading) as info:
            self.process = subprocess.Popen(
                [*self._box, "--info-fd", str(writing), *self._as_user, *self._words],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[writing],
            )
            os.close(writing)
            self._pid = json.load(info)["child-pid"]
        return self

    def execute(self, *words):
        return subprocess.run([*self._box, *self._as_user, *words], capture_output=True, text=True)

    def stop(self, how=signal.SIGTERM):
        """Its exit status."""
        if self.process is not None and self.process.poll() is None:
            os.kill(self._pid, how)
        return self.process and self.process.wait(60)

    @property
    def log(self):
        return self._log.read_text()

    def get(self, port, target, headers=(), body=None):
        """A status, the headers and the body. The status is None if nothing listens."""

        def ask():
            connection = http.client.HTTPConnection(self.address, port, timeout=60)
            try:
                connection.request("GET" if body is None else "POST", target, body, dict(headers))
                response = connection.getresponse()
                return response.status, response.headers, response.read()
            except ConnectionRefusedError:
                return None, {}, b""
            finally:
                connection.close()

        assert self.process.poll() is None, self.log
        return self._network.inside.submit(ask).result()

    def json(self, port, target, headers=()):
        status, _, body = self.get(port, target, headers)
        return json.loads(body) if status == 200 else None


class Network(ExitStack):
    def __init__(self, directory):
        super().__init__()
        for program in ("bwrap", "ip", "nsenter", "setpriv", "unshare"):
            require(program)
        works = subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0
        require_that(works, "network namespaces need root")
        self.directory, self.hosts = directory, directory / "hosts"
        self.hosts.write_text("127.0.0.1 localhost\n")
        self.containers = {}

    def __enter__(self):
        super().__enter__()
        self._hub = self._namespace()
        _ip(self._hub, "link add hub type bridge", *_raised("hub", f"{_SUBNET}.1"))
        self.inside = self.enter_context(ThreadPoolExecutor(1, initializer=self._enter_hub))
        return self

    def add(self, name, *aliases):
        address, holder = f"{_SUBNET}.{len(self.containers) + 2}", self._namespace()
        port, pid = f"port{len(self.containers)}", holder.split("/")[2]
        link = f"link add {port} type veth peer name eth0 netns {pid}"
        _ip(self._hub, link, f"link set {port} master hub up")
        _ip(holder, "link set lo up", *_raised("eth0", address))
        with self.hosts.open("a") as hosts:
            hosts.writelines(f"{address} {each}\n" for each in (name, *aliases))
        self.containers[name] = container = Container(self, name, address, holder)
        self.callback(container.stop, signal.SIGKILL)
        return container

    def wait_for(self, condition, seconds=90):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            logs = (each.log[-2000:] for each in self.containers.values() if each.process)
            assert time.monotonic() < deadline, "\n".join(logs)
            time.sleep(0.1)
        return result

    def _namespace(self):
        """It lasts until the process's input is closed."""
        command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.enter_context(holder).stdout.readline()
        return f"/proc/{holder.pid}/ns/net"

    def _enter_hub(self):
        with open(self._hub) as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET) == 0


def _raised(device, address):
    return f"address add {address}/24 dev {device}", f"link set {device} up"


def _ip(namespace, *commands):
    output_of("nsenter", f"--net={namespace}", require("ip"), "-b", "-", input="\n".join(commands))
