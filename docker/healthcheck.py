"""The image's health check: is the cell ready? It is light, as it shares the cell's core."""

import os
import socket
import sys

host, _, port = (os.environ.get("EDGEPROXY_ADMIN") or "127.0.0.1:9180").rpartition(":")
host = {"0.0.0.0": "127.0.0.1", "[::]": "::1"}.get(host, host.strip("[]"))
try:
    with socket.create_connection((host, int(port)), timeout=4) as admin:
        admin.sendall(b"GET /readyz HTTP/1.0\r\n\r\n")
        answer = admin.makefile("rb").readline(200).decode("latin-1").strip()
except OSError as error:
    answer = f"{host}:{port}: {error}"
print(answer)
sys.exit(answer.split()[1:2] != ["200"])
