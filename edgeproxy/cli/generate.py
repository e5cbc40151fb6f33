"""`edgeproxy generate`: writes a synthetic trace, as CSV on standard output."""

import argparse
import sys
from dataclasses import replace
from functools import partial

from edgeproxy.cli.flags import flag_type, number, whole_number
from edgeproxy.config.values import one_of
from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.simulate.generating.rows import generate
from edgeproxy.simulate.generating.url_styles import STYLES
from edgeproxy.simulate.generating.workload import KINDS
from edgeproxy.units import parse_size

_SHARE, _SIZE = ("SHARE", number(0, 1)), ("SIZE", flag_type(parse_size))
_FLAGS = {
    "requests": ("COUNT", whole_number(1, 10**10), "rows in the trace"),
    "titles": ("COUNT", whole_number(1, 10**7), "videos on offer at a time"),
    "viewers": ("COUNT", whole_number(1, 10**6), "distinct clients"),
    "zipf": ("EXPONENT", number(0, 10), "how steeply popularity falls with rank"),
    "correlation": (*_SHARE, "the chance that a choice repeats the one before"),
    "drift": ("TIMES", number(0, 10**6), "how often each rank passes to a new title"),
    "crowds": ("COUNT", whole_number(0, 10**6), "flash crowds, each for a new title"),
    "crowd_share": (*_SHARE, "of all choices, at a crowd's peak"),
    "regional": (*_SHARE, "of all choices, those that follow a region's own ranking"),
    "regions": ("COUNT", whole_number(1, 250), "a client's is crc32(client) mod COUNT"),
    "abandon": (*_SHARE, "in sessions, the chance of leaving after a segment"),
    "seek": (*_SHARE, "the chance of seeking after one"),
    "switch": (*_SHARE, "the chance of stepping down a rendition after one"),
    "min_segments": ("COUNT", whole_number(1, 10**6), "of a title, in sessions"),
    "max_segments": ("COUNT", whole_number(1, 10**6), "of a title, in sessions"),
    "segment_seconds": ("SECONDS", number(0.1, 3600), "the length of a segment"),
    "pause": ("SECONDS", number(0.001, 10**7), "between a viewer's sessions, on average"),
    "rhythm": ("DEPTH", number(0, 5), "21:00 has e to twice this power times the starts of 09:00"),
    "urls": ("STYLE", flag_type(partial(one_of, (*STYLES,))), f"one of {', '.join(STYLES)}"),
    "min_size": (*_SIZE, "of a title, except in sessions"),
    "max_size": (*_SIZE, "of a title, except in sessions"),
    "seed": ("NUMBER", whole_number(0, 2**63), "the same seed gives the same trace"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        nargs="?",
        choices=KINDS,
        default="zipf",
        help="sets the defaults; flags mix the kinds (default: %(default)s)",
    )
    for name, (placeholder, parse, meaning) in _FLAGS.items():
        usual = getattr(KINDS["zipf"], name)
        by_kind = {kind: getattr(each, name) for kind, each in KINDS.items()}
        others = "".join(f"; {kind}: {value}" for kind, value in by_kind.items() if value != usual)
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=parse,
            metavar=placeholder,
            help=f"{meaning} (default: {usual}{others})",
        )


def run(arguments: argparse.Namespace) -> int:
    given = {name: value for name in _FLAGS if (value := getattr(arguments, name)) is not None}
    workload = replace(KINDS[arguments.kind], **given)
    for name in ("size", "segments"):
        least, most = getattr(workload, f"min_{name}"), getattr(workload, f"max_{name}")
        if least > most:
            raise UserError(f"--min-{name} ({least}) must not exceed --max-{name} ({most})")
    try:
        sys.stdout.write("time,client,key,size\n")
        for time, client, key, size in generate(workload):
            sys.stdout.write(f"{time:.3f},{client},{key},{size}\n")
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UserError(f"cannot write the trace: {describe_os_error(error)}") from None
    return 0
