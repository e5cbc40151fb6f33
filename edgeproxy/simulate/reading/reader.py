"""Reads the files that the user named into one trace."""

import os
import stat
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing

from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.simulate.reading.builder import TraceBuilder
from edgeproxy.simulate.reading.detection import Detector
from edgeproxy.simulate.reading.findings import Findings
from edgeproxy.simulate.reading.options import ReadOptions
from edgeproxy.simulate.reading.source import Lines, read_lines
from edgeproxy.simulate.trace import Trace

LINES_BEFORE_AN_EARLY_REFUSAL = 50_000


def read_trace(
    paths: Sequence[str],
    options: ReadOptions,
    progress: Callable[[int, int | None], None] = lambda bytes_read, total_bytes: None,
) -> Trace:
    """Reads files (`-` is standard input) into a trace, whose spool the caller must close."""
    findings = Findings()
    detector = Detector(options, findings)
    done, total = 0, _total_bytes(paths, findings)

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(done, total)

    try:
        with tempfile.TemporaryFile() as scratch, ExitStack() as on_failure:
            builder = TraceBuilder(options, findings, scratch)
            for path in paths:
                builder.begin_file(_name(path))
                with closing(read_lines(path, options.encoding, findings, advance)) as batches:
                    for rows in detector.rows(_while_well_formed(batches, findings)):
                        if len(rows):
                            builder.add(rows)
                findings.refuse_if_mostly_malformed()
                if not findings.lines_judged:
                    findings.note(f"{findings.file} holds no requests.", topic="empty")
            trace = builder.finish(on_failure.enter_context(tempfile.TemporaryFile()))
            on_failure.pop_all()
            return trace
    except OSError as error:
        raise UserError(
            f"cannot keep the requests in a temporary file: {describe_os_error(error)}; "
            "set TMPDIR to a directory with more room"
        ) from None


def _while_well_formed(batches: Iterator[Lines], findings: Findings) -> Iterator[Lines]:
    for batch in batches:
        yield batch
        if findings.lines_judged >= LINES_BEFORE_AN_EARLY_REFUSAL:
            findings.refuse_if_mostly_malformed()


def _total_bytes(paths: Sequence[str], findings: Findings) -> int | None:
    """Sums the files' sizes, or None for a pipe. Finds a mistyped name before any is read."""
    if not paths:
        raise UserError("name a log or a table to read, or - for standard input")
    sizes: list[int | None] = []
    seen = set()
    for path in paths:
        if path == "-":
            sizes.append(None)
            continue
        try:
            status = os.stat(path)
        except OSError as error:
            raise UserError(f"cannot read {path}: {describe_os_error(error)}") from None
        sizes.append(status.st_size if stat.S_ISREG(status.st_mode) else None)
        if (real_path := os.path.realpath(path)) in seen:
            findings.note(f"{path} was named twice, so its requests count twice.", topic="twice")
        seen.add(real_path)
    return None if None in sizes else sum(filter(None, sizes))


def _name(path: str) -> str:
    return "standard input" if path == "-" else path
