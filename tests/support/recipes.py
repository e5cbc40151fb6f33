"""The files and the terminal sessions that the manual's recipes show."""

import asyncio
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import clean_environment

DOCS = Path(__file__).parents[2] / "docs"
PROGRAMS = Path(sys.executable).parent
ORIGIN = "http://origin.example.net"


def page(name):
    return (DOCS / f"{name}.md").read_text()


def sections(text):
    return dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL))


def replaced(text, replacements):
    """With the page's examples of names replaced by the test's own."""
    for example, actual in dict(replacements).items():
        assert example in text, example
        text = text.replace(example, str(actual))
    return text


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def block(text, language, replacements=()):
    [only] = blocks(text, language)
    return replaced(only, replacements)


SECTIONS = sections(page("recipes/video-on-demand"))


def recipe(heading, replacements=(), language="toml"):
    return block(SECTIONS[heading], language, replacements)


def steps(text, replacements=()):
    """Each command of the `console` blocks, with the lines that it is shown to print."""
    return steps_of(replaced("".join(blocks(text, "console")), replacements))


def steps_of(session):
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", session, re.MULTILINE)


def is_shown(printed, shown):
    """`...` is any text in a line or, by itself, any lines. Job ids and columns' widths vary."""
    pattern = ""
    for line in shown.splitlines():
        parts = (re.escape(re.sub(" +", " ", part)) for part in line.strip().split("..."))
        pattern += r"(?:.*\n)*?" if line == "..." else ".*".join(parts) + r"\n"
    pattern = re.sub(r"\b[0-9a-f]{16}\b", "[0-9a-f]{16}", pattern)
    lines = (" ".join(line.split()) + "\n" for line in printed.splitlines())
    return re.fullmatch(pattern, "".join(lines)) is not None


class Terminal:
    """A shell in which `edgeproxy` is installed. Keywords become `EDGEPROXY_` variables."""

    def __init__(self, directory, **settings):
        variables = {f"EDGEPROXY_{key.upper()}": str(value) for key, value in settings.items()}
        environment = clean_environment(**variables)
        environment["PATH"] = f"{PROGRAMS}:{environment['PATH']}"
        self._directory, self._count = directory, 0
        self._options = {"cwd": directory, "env": environment, "stdin": subprocess.DEVNULL}

    @classmethod
    def beside(cls, cell, directory):
        return cls(directory, admin="{}:{}".format(*cell.admin_address))

    async def run(self, command):
        return await asyncio.to_thread(
            subprocess.run,
            command,
            shell=True,
            capture_output=True,
            text=True,
            timeout=60,
            **self._options,
        )

    async def follow(self, *steps):
        """Standard error has only progress and mistakes, which the pages leave out."""
        assert steps
        for command, shown in steps:
            done = await self.run(command)
            assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
            assert is_shown(done.stdout, shown), f"{command}\n{done.stdout}\nis not\n{shown}"

    @contextmanager
    def running(self, command):
        """Gives the process, and a function for all that it has printed."""
        self._count += 1
        path = self._directory / f"terminal-{id(self)}-{self._count}.log"
        with path.open("wb") as log:
            process = subprocess.Popen(
                f"exec {command}", shell=True, stdout=log, stderr=log, **self._options
            )
        try:
            yield process, path.read_text
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()
