"""Draws each paper's main experiment, and prints the figures behind its claims."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from reproduce.drawing import draw_into

PAPERS = ("closer", "stackelberg", "robr", "qlearning", "kelly")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m reproduce", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="POLICY", help=f"of {', '.join(PAPERS)}")
    parser.add_argument(
        "--into", type=Path, default=Path("docs/explanation/policies"), metavar="DIR"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names).difference(PAPERS):
        parser.error(f"there is no experiment for {unknown.pop()!r}")
    arguments.into.mkdir(parents=True, exist_ok=True)
    paths = [arguments.into / f"{name}.png" for name in dict.fromkeys(arguments.names or PAPERS)]
    with ProcessPoolExecutor(min(len(paths), os.cpu_count() or 1)) as pool:
        for path, findings in zip(paths, pool.map(draw_into, paths), strict=True):
            print(path, *findings, sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
