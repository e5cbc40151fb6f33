import pytest


@pytest.fixture
async def linked(cells, mesh):
    """Cells a and b, and the link through which a calls b."""
    return *await mesh.group(cells, 2), mesh.links[0, 1]
