"""Turns one paper's experiment into a picture."""

import importlib
from pathlib import Path

from matplotlib.figure import Figure


def draw_into(path: Path) -> list[str]:
    """The file is named after the policy. Returns the figures behind the paper's claims."""
    figure = Figure((12, 3.8), layout="constrained")
    findings = list(importlib.import_module(f"reproduce.{path.stem}").draw(figure))
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=80, metadata={"Software": None})
    return findings
