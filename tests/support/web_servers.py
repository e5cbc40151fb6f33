"""nginx, Apache, Caddy and Express serving a directory on loopback, each with its own log."""

import asyncio
import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from tests.support import npm
from tests.support.cells import until
from tests.support.nginx import running, running_nginx
from tests.support.origin import MIB
from tests.support.ports import free_ports
from tests.support.programs import require, require_that

TYPES = {
    "html": "text/html",
    "js": "text/javascript",
    "m3u8": "application/vnd.apple.mpegurl",
    "m4s": "video/iso.segment",
    "mp4": "video/mp4",
    "mpd": "application/dash+xml",
    "ts": "video/mp2t",
}


class Logged(NamedTuple):
    uri: str
    status: int
    size: int
    """Of the body, as far as it was sent."""
    range: str = ""
    credentials: str = ""


def body_bytes(log):
    return sum(each.size for each in log)


class WebServer:
    """`extra` is configuration for the site, in the server's own language."""

    def __init__(self, directory, root, extra="", certificate=None):
        directory.mkdir()
        self.directory, self.root = directory, root
        self.extra, self.certificate = extra, certificate
        [self.port] = free_ports(1)
        self.authority = f"127.0.0.1:{self.port}"
        self.url = f"{'https' if certificate else 'http'}://{self.authority}"
        self.log_path = directory / "access.log"
        self.log_path.touch()
        self._stack = ExitStack()

    async def start(self):
        # In a thread, since the cells share the test's loop.
        self._process = await asyncio.to_thread(self._stack.enter_context, self._running())

    def kill(self):
        self._process.kill()
        self.stop()

    def stop(self):
        self._stack.close()

    def log(self):
        whole_lines = self.log_path.read_text().split("\n")[:-1]
        return [self._parse(json.loads(line)) for line in whole_lines]

    def _parse(self, line):
        return Logged(**line)


async def requests_of(cells, *servers):
    """The servers' logs, once they have all that the cells asked for: a line follows its body."""

    def logged():
        return [each for server in servers for each in server.log()]

    async def complete():
        asked = sum([await cell.metric("origin_requests_total") for cell in cells])
        return len(logged()) >= asked and not any(cell.cache.backhaul.under_way for cell in cells)

    try:
        await until(complete)
    except TimeoutError:
        raise AssertionError(f"a request is still open, or never arrived: {logged()}") from None
    return logged()


async def check_fetched_once(cells, content, *servers):
    """Returns the log."""
    log = await requests_of(cells, *servers)
    read = sum([await cell.metric("origin_bytes_total") for cell in cells])
    assert read <= len(content) + 4 * MIB, (read, log)
    # A response that a cell ends early has already filled the kernel's buffers, of up to 36 MiB.
    assert body_bytes(log) <= len(content) + 36 * MIB, log
    return log


class Nginx(WebServer):
    def __init__(self, *arguments, http="", **options):
        super().__init__(*arguments, **options)
        self._http = http

    def _running(self):
        pem = self.certificate
        tls = f"ssl; ssl_certificate {pem}; ssl_certificate_key {pem}" if pem else ""
        http = f"""
            types {{ {" ".join(f"{kind} {suffix};" for suffix, kind in TYPES.items())} }}
            log_format lines escape=json
                '{{"uri": "$request_uri", "status": $status, "size": $body_bytes_sent, '
                '"range": "$http_range", "credentials": "$http_authorization$http_cookie"}}';
            {self._http}
            server {{
                listen {self.authority} {tls};
                root {self.root};
                access_log {self.log_path} lines;
                {self.extra}
            }}
        """
        # One process, so that a kill leaves no worker behind.
        command = [require("nginx"), "-g", "master_process off;"]
        return running_nginx(command, self.directory, self.port, http)


class Apache(WebServer):
    _MODULES = Path("/usr/lib/apache2/modules")

    def _running(self):
        program = require("apache2")
        require_that(self._MODULES.exists(), f"Apache's modules are not in {self._MODULES}")
        lines = [
            f"LoadModule {name}_module {self._MODULES}/mod_{name}.so"
            for name in ("mpm_event", "alias", "authz_core", "dir", "mime", "ssl")
        ]
        if os.geteuid() == 0:
            lines += ["User #65534", "Group #65534"]  # It refuses to serve as root.
        if self.certificate:
            lines += ["SSLEngine on", f"SSLCertificateFile {self.certificate}"]
        lines += [f"AddType {kind} .{suffix}" for suffix, kind in TYPES.items()]
        logged = '{"uri": "%U%q", "status": %>s, "size": %B, "sent": %O, "range": "%{Range}i"}'
        lines += [
            f"Listen {self.authority}",
            "ServerName 127.0.0.1",
            f"DefaultRuntimeDir {self.directory}",
            "PidFile apache.pid",
            "ErrorLog error.log",
            f"CustomLog {self.log_path} '{logged}'",
            f"TypesConfig {os.devnull}",
            "StartServers 1",
            f"DocumentRoot {self.root}",
            self.extra,
        ]
        config = self.directory / "apache.conf"
        config.write_text("\n".join(lines) + "\n")
        command = [program, "-d", self.directory, "-f", config, "-DFOREGROUND"]
        # When it stops, it signals its whole process group.
        return running(command, self.port, start_new_session=True)

    def _parse(self, line):
        # %B is the whole body even if the client left, and %O counts the head too.
        return Logged(line["uri"], line["status"], min(line["size"], line["sent"]), line["range"])


class Caddy(WebServer):
    def __init__(self, *arguments, host="", **options):
        super().__init__(*arguments, **options)
        self._host = host

    def _running(self):
        pem, config = self.certificate, self.directory / "Caddyfile"
        config.write_text(f"""
            {{
                admin off
                auto_https off
                ocsp_stapling off
                grace_period 1ms
                log {{
                    output file {self.directory}/error.log
                }}
                servers {{
                    protocols h1 h2
                }}
            }}
            {"https" if pem else "http"}://{self._host}:{self.port} {{
                bind 127.0.0.1
                {f"tls {pem} {pem}" if pem else ""}
                root * {self.root}
                file_server
                log {{
                    output file {self.log_path}
                    format json
                }}
                {self.extra}
            }}
        """)
        homes = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"), str(self.directory))
        return running([require("caddy"), "run", "--config", config], self.port, env=homes)

    def _parse(self, line):
        request = line["request"]
        asked = "".join(request["headers"].get("Range", ()))
        return Logged(request["uri"], line["status"], line["size"], asked)


class Express(WebServer):
    def _running(self):
        npm.require_package("express")
        command = [require("node"), npm.DIRECTORY / "origin.js", self.root, self.log_path]
        command += [str(self.port), *filter(None, [self.certificate])]
        return running(command, self.port)


KINDS = {"nginx": Nginx, "apache": Apache, "caddy": Caddy, "express": Express}


class WebServers:
    def __init__(self, directory, root):
        self._directory, self._root, self._started = directory, root, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for server in self._started:
            server.stop()

    async def start(self, kind, extra="", *, root=None, **options):
        directory = self._directory / f"{kind}-{len(self._started)}"
        server = KINDS[kind](directory, root or self._root, extra, **options)
        self._started.append(server)
        await server.start()
        return server
