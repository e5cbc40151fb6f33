"""The first policy's page, typed into one shell in a directory that holds only the wheel."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.cells import until
from tests.support.ports import free_ports
from tests.support.processes import clean_environment
from tests.support.programs import require
from tests.support.recipes import steps_of
from tests.support.wheel import built_wheel

BLOCK = re.compile(r"^(?:`(\S+)`\n\n)?```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ENDED = re.compile(r"<status (\d+)>")
SECONDS_A_STEP = 200


def shows(printed, shown):
    """Whether each line is there, in order, among what background jobs log. `...` is any text."""
    lines = iter(" ".join(line.split()) for line in printed.splitlines())
    wanted = (" ".join(line.split()).split("...") for line in shown.splitlines() if line != "...")
    patterns = (".*".join(map(re.escape, parts)) for parts in wanted)
    return all(any(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)


class Shell:
    def __init__(self, process, transcript):
        self._process, self._transcript = process, transcript

    async def type(self, command, shown):
        """Waits for the command, and then for what jobs in the background have yet to print."""
        before = self._transcript.stat().st_size

        def printed():
            return self._transcript.read_bytes()[before:].decode(errors="replace")

        def is_as_shown():
            return shows(ENDED.sub("", printed()), shown)

        print(f"{command}\nprintf '<status %d>' $?", file=self._process.stdin, flush=True)
        await until(lambda: ENDED.search(printed()), SECONDS_A_STEP)
        assert ENDED.search(printed())[1] == "0", f"$ {command}\n{printed()}"
        with suppress(TimeoutError):
            await until(is_as_shown)
        assert is_as_shown(), f"$ {command}\n{printed()}\nThe page shows:\n{shown}"


@contextmanager
def shell_in(directory, environment):
    transcript = directory.with_name("transcript")
    with (
        transcript.open("ab") as output,
        subprocess.Popen(
            [require("bash")],
            cwd=directory,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            text=True,
            start_new_session=True,
        ) as process,
    ):
        try:
            yield Shell(process, transcript)
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def newcomers_environment(tools, checkout, **settings):
    """Nothing of the tests' own environment is on the path. pip is told only to be quick."""
    tools.mkdir()
    (tools / "python3").symlink_to(Path(sys.executable).resolve())
    (tools / "curl").symlink_to(require("curl"))
    pip = {"PIP_CONSTRAINT": (checkout / "constraints.txt").as_uri(), "PIP_COMPILE": "false"}
    environment = clean_environment(PATH=f"{tools}:{os.defpath}", **pip, **settings)
    ours = ("PYTHON", "PYTEST", "VIRTUAL_ENV")
    return {key: value for key, value in environment.items() if not key.startswith(ours)}


def test_output_is_held_to_the_page():
    assert shows("a  1 b\nnoise\nc\n", "a ... b\n...\nc\n")
    assert not any(shows("a 1\nc\n", shown) for shown in ("a 2", "a", "c\na 1", "c\nc"))


@pytest.mark.timeout(600)
async def test_the_page_works_as_it_is_written(tmp_path, tmp_path_factory, pytestconfig):
    checkout, home = pytestconfig.rootpath, tmp_path / "empty"
    page = (checkout / "docs/first-run/policy.md").read_text()
    origin, listen, admin = (f"127.0.0.1:{port}" for port in free_ports(3))
    page = page.replace("127.0.0.1:8000", origin).replace("127.0.0.1:8080", listen)
    ports = {"EDGEPROXY_LISTEN": listen, "EDGEPROXY_ADMIN": admin}
    environment = newcomers_environment(tmp_path / "tools", checkout, **ports)
    home.mkdir()
    shutil.copy(built_wheel(checkout, tmp_path_factory), home)

    with shell_in(home, environment) as shell:
        for name, language, text in BLOCK.findall(page):
            if name:
                (home / name).write_text(text)
                continue
            assert language == "console"
            for command, shown in steps_of(text):
                await shell.type(command, shown)
        assert re.match(r"edgeproxy simulate .*halves.*adaptive", command)

        source = home / "halves/halves.py"
        source.write_text(source.read_text().replace("float = 0.5", "float = 0.25"))
        await shell.type("edgeproxy policies halves", "local: number = 0.25")
