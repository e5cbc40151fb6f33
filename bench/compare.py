"""Every installed policy on each trace, for docs/explanation/comparison.md. `make compare`.

With no trace it generates them: four kinds of viewing sessions, and then five of plain objects.

Each run is `edgeproxy simulate` with its defaults, on eight cells that each hold 1% or 2.5% of the
trace's distinct bytes. "From the origin" includes what plans fetch. The best policy in a column is
in bold, leaving aside the `hindsight` rows.

The manual's public traces were prepared so: movielens has a request for each rating, with made-up
sizes of 10 to 20 MB; nasa has the GETs answered 200 in 13 hours of 1 August 1995; and every object
of web07 has 100 kB.
"""

import argparse
import json
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from edgeproxy.loader.entry_points import installed_policies
from tests.support.processes import EDGEPROXY
from tests.support.traces import BASELINES

FIRST = ["adaptive", "adaptive:objective=bytes", *BASELINES, "lfu"]
SHARES = ["1%", "2.5%"]
VIDEO = ["sessions", "clips", "lectures", "episodes"]
PLAIN = ["zipf", "correlated", "drift", "flash-crowd", "regional"]
FIGURES = {
    "From the origin, %": lambda score: f"{100 * (1 - score['backhaul_saved']):.1f}",
    "Mean delay, s": lambda score: f"{score['mean_delay_s']:.3f}",
}


def columns_of(trace: Path, shares: list[str]) -> dict[str, dict[str, dict]]:
    policies = ",".join(dict.fromkeys([*FIRST, *installed_policies()]))
    columns = {}
    for share in shares:
        flags = ["--cells=8", f"--capacity={share}", f"--policy={policies}", "--json"]
        study = json.loads(subprocess.check_output([*EDGEPROXY, "simulate", trace, *flags]))
        title = f"{trace.stem} {share}" if len(shares) > 1 else trace.stem
        columns[title] = {each["policy"]: each for each in study["results"] + study["hindsight"]}
    return columns


def print_tables(columns: dict[str, dict[str, dict]]) -> None:
    for title, figure in FIGURES.items():
        print(f"\n| {title} | {' | '.join(columns)} |\n|---{'|--:' * len(columns)}|")
        shown = [{name: figure(each) for name, each in col.items()} for col in columns.values()]
        best = [min(float(col[name]) for name in col if "hindsight" not in name) for col in shown]
        for name in shown[0]:
            figures = (
                f"**{col[name]}**" if float(col[name]) == least else col[name]
                for col, least in zip(shown, best, strict=True)
            )
            print(f"| `{name}` | {' | '.join(figures)} |")


def compare(traces: Iterable[Path], shares: list[str]) -> None:
    columns = {}
    for trace in traces:
        columns |= columns_of(trace, shares)
    print_tables(columns)


def generated(kinds: list[str]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root:
        for kind in kinds:
            trace = Path(root, f"{kind}.csv")
            trace.write_bytes(subprocess.check_output([*EDGEPROXY, "generate", kind]))
            yield trace


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("traces", nargs="*", type=Path)
    if traces := parser.parse_args().traces:
        compare(traces, SHARES)
    else:
        compare(generated(VIDEO), SHARES)
        compare(generated(PLAIN), SHARES[:1])


if __name__ == "__main__":
    main()
