"""The public HTTP caching test suite against one cell with default settings: `make conformance`.

The suite is Mark Nottingham's (cache-tests.fyi, BSD-3-Clause). npm installs it into the user's
cache directory.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from tests.support.nginx import running
from tests.support.ports import free_ports
from tests.support.processes import EDGEPROXY, clean_environment

PACKAGE, VERSION = "http-cache-tests", "0.4.5"
EXPLANATIONS = Path(__file__).parent.parent / "docs/explanation/reliability.md"
SUITE_SECONDS = 300

# The suite's server takes no address, and would offer its files to the whole network.
_SERVER = """
import http from 'http'
const listen = http.Server.prototype.listen
http.Server.prototype.listen = function (port) { return listen.call(this, port, '127.0.0.1') }
await import('./server/server.mjs')
"""
# The index leaves out the tests of Surrogate-Control, a vendor's extension.
_LIST = """
import suites from './tests/index.mjs'
console.log(JSON.stringify(suites.flatMap(suite => suite.tests)))
"""
_NODE = ["node", "--no-warnings"]
_EVALUATE = [*_NODE, "--input-type=module", "--eval"]


def install() -> Path:
    if not (shutil.which("node") and shutil.which("npm")):
        sys.exit("the suite needs Node.js: apt-get install nodejs npm")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    home = cache / "edgeproxy" / f"{PACKAGE}-{VERSION}"
    if not (home / "installed").exists():
        home.mkdir(parents=True, exist_ok=True)
        flags = ["--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"]
        command = ["npm", "install", "--prefix", str(home), *flags, f"{PACKAGE}@{VERSION}"]
        if subprocess.run(command, stdout=sys.stderr).returncode:
            sys.exit(f"npm could not install {PACKAGE}")
        (home / "installed").touch()
    return home / "node_modules" / PACKAGE


def run_suite(suite: Path, scratch: Path) -> dict[str, Any]:
    origin, listen, admin = free_ports(3)
    environment = clean_environment(
        npm_config_protocol="http",
        npm_config_port=str(origin),
        npm_config_pidfile=str(scratch / "server.pid"),
        npm_config_base=f"http://127.0.0.1:{listen}",
        npm_package_config_id="",
    )
    serve = [*EDGEPROXY, "serve", "--origin", f"http://127.0.0.1:{origin}", "--log-level", "error"]
    serve += ["--listen", f"127.0.0.1:{listen}", "--admin", f"127.0.0.1:{admin}"]
    with (
        running(
            [*_EVALUATE, _SERVER], origin, cwd=suite, env=environment, stdout=subprocess.DEVNULL
        ),
        running(serve, listen, env=environment),
    ):
        output = subprocess.check_output(
            [*_NODE, "cli.mjs"], cwd=suite, env=environment, timeout=SUITE_SECONDS
        )
    return dict(json.loads(output))


def why_missed(name: str, tests: dict[str, Any], results: dict[str, Any]) -> str | None:
    """As on the suite's own pages, a test passes only if all that it depends on do."""
    for needed in tests[name].get("depends_on", ()):
        if why_missed(needed, tests, results):
            return f"it depends on {needed}"
    result = results.get(name, ["", "it was not run"])
    return None if result is True else str(result[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checks", action="store_true", help="also list the unscored questions")
    arguments = parser.parse_args()
    suite = install()
    listed = json.loads(subprocess.check_output([*_EVALUATE, _LIST], cwd=suite))
    tests = {test["id"]: test for test in listed}
    with tempfile.TemporaryDirectory(prefix="edgeproxy-conformance-") as scratch:
        results = run_suite(suite, Path(scratch))

    explained = set(re.findall(r"`([\w=.-]+)`", EXPLANATIONS.read_text()))
    scores, unexplained = [], []
    for kind in ("required", "optimal", *(["check"] if arguments.checks else [])):
        names = [
            name
            for name, test in tests.items()
            if test.get("kind", "required") == kind and not test.get("browser_only")
        ]
        missed = {name: why for name in names if (why := why_missed(name, tests, results))}
        for name, why in missed.items():
            print(f"{kind:<9}{name}: {why}")
        passed = len(names) - len(missed)
        scores.append(f"{kind}: {passed} of {len(names)} ({passed / len(names):.1%})")
        unexplained += [name for name in missed if kind != "check" and name not in explained]
    print(f"\n{PACKAGE} {VERSION}", *scores, sep="\n")
    if unexplained:
        sys.exit(f"{EXPLANATIONS} does not explain: {', '.join(unexplained)}")


if __name__ == "__main__":
    main()
