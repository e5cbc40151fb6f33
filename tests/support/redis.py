"""A real redis-server that keeps nothing across a restart."""

import subprocess

from redis import Redis

from tests.support.nginx import wait_for_port
from tests.support.ports import free_ports


class RedisServer:
    def __init__(self, directory, host="127.0.0.1", port=None):
        self._directory, self._host = directory, host
        self.port = port or free_ports(1)[0]
        self.url = f"redis://{host}:{self.port}"
        self.client = Redis(host, self.port)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.client.close()
        self.stop()

    def start(self, *options):
        fixed = ["--bind", self._host, "--port", str(self.port), "--save", ""]
        command = ["redis-server", *fixed, "--dir", self._directory, *options]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        wait_for_port(self.process, self.port, self._host)

    def stop(self):
        self.process.kill()
        self.process.wait()
