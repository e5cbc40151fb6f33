"""Every installed policy on each trace, as the tables of docs/comparison.md. `make compare`.

With no trace it takes one of each generated kind.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

from edgeproxy.loader.entry_points import installed_policies
from edgeproxy.simulate.generating.workload import KINDS
from tests.support.processes import EDGEPROXY
from tests.support.traces import BASELINES

FIRST = ["adaptive", "adaptive:objective=bytes", *BASELINES, "lfu"]
FIGURES = {
    "Mean delay, s": lambda score: f"{score['mean_delay_s']:.3f}",
    "From the origin, %": lambda score: f"{100 * (1 - score['backhaul_saved']):.1f}",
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", nargs="*", type=Path)
    columns = {}
    if traces := parser.parse_args().traces:
        for trace in traces:
            columns |= columns_of(trace, ["1%", "2.5%"])
    else:
        with tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root:
            for kind in KINDS:
                trace = Path(root, f"{kind}.csv")
                trace.write_bytes(subprocess.check_output([*EDGEPROXY, "generate", kind]))
                columns |= columns_of(trace, ["1%"])
    print_tables(columns)


if __name__ == "__main__":
    main()
