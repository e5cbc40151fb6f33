"""Writes the dashboards into the directory that is named, or into dashboards/."""

import sys
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from grafana import cell, group, placement

if __name__ == "__main__":
    directory = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("dashboards")
    encoder = JSONEncoder(sort_keys=True, indent=1)
    for name, module in (("group", group), ("cell", cell), ("placement", placement)):
        (directory / f"{name}.json").write_text(encoder.encode(module.dashboard()) + "\n")
