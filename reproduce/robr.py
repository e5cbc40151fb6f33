"""Fig. 2, on sites drawn at random over the area of the paper's Berlin network."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from edgeproxy.loader.entry_points import load_policy
from edgeproxy.plugin import Placement
from tests.policies.papers import ROBR_TERMS, video_problem

CELLS = 30


def draw(figure: Figure) -> Iterator[str]:
    places = np.random.default_rng(0).uniform(0, [1950, 1740], (CELLS, 2)).tolist()
    sites = {f"cell-{cell}": {"x": x, "y": y} for cell, (x, y) in enumerate(places)}
    panels = figure.subplots(1, 3, sharey=True)
    for axes, trend in zip(panels, ("uniform", "linear", "inverse"), strict=True):
        for coding, style in (("layered", "-"), ("mdc", "--")):
            terms, problem = ROBR_TERMS[coding] | {"quality": trend}, video_problem(coding, CELLS)
            # The paper's starting point for comparison: the five most popular videos everywhere.
            popular = Placement.from_cells([range(len(problem.keys) // 40)] * CELLS)
            policy = load_policy("robr", terms | {"sites": sites, "min_gain": 0})
            _, played = policy.play(replace(problem, previous=popular))
            megabytes = np.array(played.residuals) / 1e6
            axes.plot(megabytes, style, label=coding)
            nearly = np.argmax(megabytes <= 1.01 * megabytes[-1])
            yield (
                f"{trend}, {coding}: {megabytes[0]:.1f} MB with the most popular, "
                f"{megabytes[-1]:.1f} MB after {len(megabytes) - 1} turns; "
                f"within 1% of that after {nearly}"
            )
        axes.set(title=f"Fig. 2: {trend} quality trend, {CELLS} cells", xlabel="Best responses")
    panels[0].set(ylabel="MB from the origin a request")
