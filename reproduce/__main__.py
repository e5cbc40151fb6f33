"""Draws each paper's main experiment, and prints the figures behind its claims."""

import argparse
import importlib
from pathlib import Path

from matplotlib.figure import Figure

PAPERS = ("closer", "stackelberg", "robr", "qlearning", "kelly")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m reproduce", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="POLICY", help=f"of {', '.join(PAPERS)}")
    parser.add_argument("--into", type=Path, default=Path("docs/policies"), metavar="DIR")
    arguments = parser.parse_args()
    if unknown := set(arguments.names).difference(PAPERS):
        parser.error(f"there is no experiment for {unknown.pop()!r}")
    arguments.into.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or PAPERS:
        figure, path = Figure((12, 3.8), layout="constrained"), arguments.into / f"{name}.png"
        print(path, flush=True)
        for finding in importlib.import_module(f"reproduce.{name}").draw(figure):
            print(f"  {finding}", flush=True)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
        figure.savefig(path, dpi=80, metadata={"Software": None})


if __name__ == "__main__":
    main()
