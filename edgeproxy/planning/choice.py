"""Tells whether two configurations choose the same policy with the same options."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

from edgeproxy.config import Config


class Choice(NamedTuple):
    policy: str
    digest: str
    """Of the name and the options. Cells that are configured alike have the same."""
    files: tuple[tuple[str, int, int], ...]
    """The path, time and size of each file that an option may name."""


def choice_in(config: Config) -> Choice:
    """Looks at files, so it blocks."""
    written = json.dumps([config.policy, dict(config.policy_options)], sort_keys=True, default=str)
    files = []
    for option, value in config.policy_options.items():
        directory = Path(config.option_directories.get(option.partition(".")[0], ""))
        for text in _texts_in(value):
            with suppress(OSError, ValueError):
                if (path := directory / text).is_file():
                    found = path.stat()
                    files.append((str(path), found.st_mtime_ns, found.st_size))
    return Choice(config.policy, xxh3_64_hexdigest(written.encode()), tuple(sorted(files)))


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(each)
