"""`edgeproxy origin`: runs the test origin, which serves generated videos over a slow link."""

import argparse
import asyncio
import signal
from dataclasses import replace
from itertools import islice

import uvloop

from edgeproxy.cli.flags import flag_type, parse_bandwidth, whole_number
from edgeproxy.cli.trace_flags import add_trace_flags
from edgeproxy.demo.catalogue import MAX_SECONDS, MAX_TITLES, Catalogue, master_path, mp4_path
from edgeproxy.demo.origin import Backhaul, Origin
from edgeproxy.demo.traced import TracedFiles, shrunk
from edgeproxy.simulate.reading import read_trace, reading_options
from edgeproxy.units import Address, counted, format_size, parse_address, parse_duration

_FILES = """\
files, generated on request (N counts from 1, and I from 0):
  /                           a page with a player
  /titles/N/master.m3u8       an HLS master playlist, fresh for an hour
  /titles/N/RATEk/index.m3u8  its media playlists; RATE is 400, 800 or 1600 kbit/s
  /titles/N/RATEk/I.ts        two seconds of MPEG-TS, fresh for a day
  /titles/N/video.mp4         the whole title at 1600 kbit/s, fresh for a day

The videos are silent H.264, padded to their bitrates. Every file has a strong ETag and
allows any origin by CORS. HEAD, a single Range, If-Range, If-Match and If-None-Match work.
Queries are ignored, except a trace's."""


def _parse_title_length(text: str) -> float:
    seconds = parse_duration(text)
    if not 0 < seconds <= MAX_SECONDS:
        raise ValueError(f"{text!r} must be more than 0 and at most {MAX_SECONDS // 3600}h")
    return seconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = _FILES
    parser.add_argument(
        "--listen",
        type=flag_type(parse_address),
        default="127.0.0.1:8000",
        metavar="HOST:PORT",
        help="where to listen; port 0 takes a free one (default: %(default)s)",
    )
    parser.add_argument(
        "--delay",
        type=flag_type(parse_duration),
        default="200ms",
        metavar="DURATION",
        help="the wait before each response (default: %(default)s)",
    )
    parser.add_argument(
        "--bandwidth",
        type=flag_type(parse_bandwidth),
        default="100Mbit/s",
        metavar="RATE",
        help="shared by all connections: 5MB/s, 40Mbit/s, or 0 for no limit (default: %(default)s)",
    )
    parser.add_argument(
        "--titles",
        type=whole_number(1, MAX_TITLES),
        default=100,
        metavar="COUNT",
        help=f"how many videos there are, up to {MAX_TITLES:,} (default: %(default)s)",
    )
    parser.add_argument(
        "--title-length",
        type=flag_type(_parse_title_length),
        default="60s",
        metavar="DURATION",
        help=f"how long each plays, up to {MAX_SECONDS // 3600}h, rounded up to whole segments "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--seed",
        type=whole_number(0, 2**64 - 1),
        default=0,
        metavar="NUMBER",
        help="the same seed gives the same bytes (default: %(default)s)",
    )
    add_trace_flags(parser, "also serve its objects, with made-up bytes")


def _traced_files(arguments: argparse.Namespace) -> TracedFiles:
    if not arguments.trace:
        return TracedFiles([], [], arguments.seed)
    # Objects are served whole, however a replay cuts its requests.
    trace = read_trace(arguments.trace, replace(reading_options(arguments), slice=False))
    trace.spool.close()
    sizes = (shrunk(size, arguments.shrink) for size in trace.sizes)
    return TracedFiles(trace.urls, sizes, arguments.seed)


async def _serve(origin: Origin, listen: Address, traced: TracedFiles) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with origin.listening(listen) as address:
        print(
            f"Test origin on http://{address}/",
            f"  HLS  http://{address}{master_path(1)}",
            f"  MP4  http://{address}{mp4_path(1)}",
            *(
                f"  {counted(len(traced.sizes), 'object')} of the trace, "
                f"{format_size(sum(traced.sizes.values()))}, such as http://{address}{target}"
                for target in islice(traced.sizes, 1)
            ),
            sep="\n",
            flush=True,
        )
        await stop.wait()


def run(arguments: argparse.Namespace) -> int:
    catalogue = Catalogue(arguments.titles, arguments.title_length, arguments.seed)
    backhaul = Backhaul(arguments.delay, arguments.bandwidth)
    traced = _traced_files(arguments)
    uvloop.run(_serve(Origin(catalogue.find, backhaul, traced.find), arguments.listen, traced))
    return 0
