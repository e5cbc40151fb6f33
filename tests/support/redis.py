"""A real redis-server that keeps nothing across a restart."""

import subprocess

from redis import Redis

from tests.support.nginx import wait_for_port
from tests.support.ports import free_ports


class RedisServer:
    def __init__(self, directory):
        self._directory = directory
        [self.port] = free_ports(1)
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = Redis("127.0.0.1", self.port)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.client.close()
        self.stop()

    def start(self, *options):
        fixed = ["--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        command = ["redis-server", *fixed, "--dir", self._directory, *options]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        wait_for_port(self.process, self.port)

    def stop(self):
        self.process.kill()
        self.process.wait()
