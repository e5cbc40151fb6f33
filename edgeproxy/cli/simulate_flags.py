"""The flags of `edgeproxy simulate`, and the runs that they ask for."""

import argparse
import os
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import TypeVar

from edgeproxy.cli.flags import flag_type, number, whole_number
from edgeproxy.config import Config
from edgeproxy.config.fill_windows import parse_windows
from edgeproxy.config.sources import MAX_CELLS, parse_options
from edgeproxy.config.values import parse_path, parse_weight
from edgeproxy.errors import UserError, did_you_mean
from edgeproxy.loader.entry_points import load_plugin, policy_class
from edgeproxy.simulate.reading import add_reading_flags
from edgeproxy.simulate.terms import Contender, Terms
from edgeproxy.units import parse_bandwidth, parse_duration, parse_period, parse_size

DEFAULT_CELLS = 8
DEFAULT_POLICIES = (
    "adaptive,adaptive:objective=bytes,"
    "lru,lru-shared,lru-sharded,s3fifo-sharded,gdsf-shared,gdsf-sharded"
)
DEFAULT_CAPACITIES = "0.5%,1%,2.5%,5%,10%"
MAX_LISTED = 32
MAX_DEFAULT_JOBS = 4

Value = TypeVar("Value")


def _listed(parse: Callable[[str], Value]) -> Callable[[str], list[Value]]:
    def parse_all(text: str) -> list[Value]:
        parts = [part.strip() for part in text.split(",")]
        if len(parts) > MAX_LISTED or not all(parts):
            raise ValueError(f"{text!r} must be 1 to {MAX_LISTED} values with commas between")
        return list(map(parse, parts))

    return flag_type(parse_all)


def _capacities(text: str) -> list[int | Fraction]:
    if re.fullmatch(r"\d{1,3}(,\d{3})+(\s*[a-zA-Z]+)?|\d,\d\s*[a-zA-Z%]+", text.strip()):
        raise ValueError(f"{text!r} is ambiguous: commas separate sizes, as in 500MB,1.5GB")
    return _listed(_capacity)(text)


def _capacity(text: str) -> int | Fraction:
    """Parses a capacity: bytes, or a percentage of the trace's distinct bytes."""
    if not text.endswith("%"):
        return parse_size(text)
    if not re.fullmatch(r"[0-9]{0,4}\.?[0-9]{1,9}", text[:-1]):
        raise ValueError(f"{text!r} is not a percentage, such as 2.5%")
    return Fraction(text[:-1]) / 100


def add_flags(parser: argparse.ArgumentParser) -> None:
    def add(
        flag: str, parse: Callable[[str], object], placeholder: str, default: object, meaning: str
    ) -> None:
        shown = "" if default is None else " (default: %(default)s)"
        parser.add_argument(
            flag,
            type=parse,
            metavar=placeholder,
            default=default,
            help=meaning + shown,
        )

    duration = flag_type(parse_duration)
    parser.add_argument(
        "traces", nargs="+", metavar="TRACE", help="access logs or tables; - for standard input"
    )
    add(
        *("--cells", _listed(whole_number(1, MAX_CELLS)), "N,...", None),
        f"cells in the group, up to {MAX_CELLS} (default: as many as the trace names, or "
        f"{DEFAULT_CELLS})",
    )
    add(
        *("--capacity", flag_type(_capacities), "SIZE,...", DEFAULT_CAPACITIES),
        "the size of each cell; a percentage is of the trace's distinct bytes",
    )
    add(
        *("--policy", _listed(str), "A,B,...", DEFAULT_POLICIES),
        "the policies to compare; NAME:KEY=VALUE:KEY=VALUE gives one its options",
    )
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        help="an option for each policy that has it, whose value may hold commas or colons; "
        "repeatable",
    )
    add(
        "--sibling-delay",
        duration,
        "DURATION",
        f"{Terms.sibling_delay:g}s",
        "how long a viewer waits for an item from a sibling",
    )
    add(
        "--origin-delay",
        duration,
        "DURATION",
        f"{Terms.origin_delay:g}s",
        "how long a viewer waits for an item from the origin",
    )
    add(
        *("--origin-bandwidth", flag_type(parse_bandwidth), "RATE", None),
        "a miss also costs its size over this, as in 2.5MB or 20Mbit (default: size costs no time)",
    )
    parser.add_argument(
        "--fill-window",
        type=flag_type(parse_windows),
        metavar="HH:MM-HH:MM",
        action="extend",
        help="local times when plans may take from the origin; repeatable (default: never)",
    )
    add(
        "--fill-budget",
        flag_type(parse_size),
        "SIZE",
        None,
        "the most that a cell may fill from the origin in a day (default: no limit)",
    )
    add(
        "--warmup",
        number(0, 0.99),
        "SHARE",
        Terms.warmup,
        "the first requests, which fill the cells and are not counted",
    )
    add(
        *("--plan-every", flag_type(parse_period), "PERIOD", None),
        "in the trace's own time, or in requests as in 1000req (default: a fiftieth of the "
        "requests, from 1,000 to 100,000)",
    )
    add(
        "--smoothing",
        flag_type(parse_weight),
        "WEIGHT",
        Config.smoothing,
        "the weight of the latest period in demand, as for serve",
    )
    parser.add_argument(
        "--disk-blocks",
        action="store_true",
        help="charge each item for its head and whole 4 KiB blocks, as a cell's store does",
    )
    jobs = min(os.cpu_count() or 1, MAX_DEFAULT_JOBS)
    add(
        "--jobs",
        whole_number(1, 256),
        "COUNT",
        jobs,
        "replays at once, each a process with memory of its own",
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    add("--html", flag_type(parse_path), "FILE", None, "also write a page with charts")
    add_reading_flags(parser)


def contenders_from(arguments: argparse.Namespace) -> list[Contender]:
    """Returns the policies to compare. Starts each once, so that a bad option shows early."""
    shared = parse_options(arguments.set or [], "--set")
    contenders, known = [], set[str]()
    for label in dict.fromkeys(arguments.policy):
        name, *pairs = label.split(":")
        _, declared = policy_class(name)
        known.update(declared)
        options = _among(shared, declared) | parse_options(pairs, f"--policy {name}")
        load_plugin(name, options)
        contenders.append(Contender(label, name, options))
    for option in shared.keys() - _among(shared, dict.fromkeys(known)):
        raise UserError(
            f"--set: none of these policies has an option {option!r}{did_you_mean(option, known)}"
        )
    return contenders


def _among(options: Mapping[str, str], declared: Mapping[str, object]) -> dict[str, str]:
    return {key: value for key, value in options.items() if key.partition(".")[0] in declared}


def check_flags(arguments: argparse.Namespace) -> None:
    sibling, origin = arguments.sibling_delay, arguments.origin_delay
    if sibling > origin:
        raise UserError(
            f"--sibling-delay ({sibling:g}s) must not exceed --origin-delay ({origin:g}s)"
        )
    page: Path | None = arguments.html
    if page is None:
        return
    if os.path.isdir(page) or not os.access(page if os.path.exists(page) else page.parent, os.W_OK):
        raise UserError(f"--html: cannot write {page}")
    for trace in arguments.traces:
        if os.path.exists(page) and os.path.exists(trace) and page.samefile(trace):
            raise UserError(f"--html: {page} is one of the traces")
