"""Cases of which `make test` runs a few, and `make interop` all."""

from itertools import product

import pytest


def matrix(always, **axes):
    """Parametrizes a test with every combination. Those not in `always` need `--interop`."""
    cases = list(product(*axes.values()))
    assert set(always) <= set(cases)
    return pytest.mark.parametrize(
        list(axes),
        [
            pytest.param(*case, marks=() if case in always else pytest.mark.interop)
            for case in cases
        ],
    )


async def start_cells(cells, layout, **settings):
    """A lone cell, or a group of three."""
    settings = {"origin": None} | settings
    return (
        await cells.group(3, **settings) if layout == "group" else [await cells.start(**settings)]
    )
