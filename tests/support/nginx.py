"""nginx in the foreground, with everything it writes in one directory."""

import os
import socket
import subprocess
import time
from contextlib import contextmanager

_TEMPLATE = """
{user}
daemon off;
worker_processes 1;
pid {directory}/nginx.pid;
events {{ worker_connections 4096; }}
http {{
    client_body_temp_path {directory}/body;
    proxy_temp_path {directory}/proxy;
    fastcgi_temp_path {directory}/fastcgi;
    scgi_temp_path {directory}/scgi;
    uwsgi_temp_path {directory}/uwsgi;
    access_log off;
    {http}
}}
"""


def wait_for_port(process, port, host="127.0.0.1", seconds=30):
    deadline = time.monotonic() + seconds
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex((host, port)) == 0:
                return
        time.sleep(0.02)
    raise RuntimeError(f"{process.args} did not start listening on port {port}")


@contextmanager
def running(command, port, **options):
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, **options) as process:
        try:
            wait_for_port(process, port)
            yield process
        finally:
            process.terminate()


def running_nginx(command, directory, port, http):
    """`command` is the program, after any prefix such as taskset. `http` is that block's text."""
    directory.mkdir(exist_ok=True)
    # Started as root, nginx would hand over to a user that cannot read temporary directories.
    user = "user root;" if os.geteuid() == 0 else ""
    config = directory / "nginx.conf"
    config.write_text(_TEMPLATE.format(user=user, directory=directory, http=http))
    return running([*command, "-p", directory, "-c", config, "-e", directory / "error.log"], port)
