import shutil

import pytest

from tests.support.containers import Network
from tests.support.images import Buildah, stand_ins


@pytest.fixture(scope="session")
def buildah(pytestconfig, tmp_path_factory):
    """None unless the real image is to be built."""
    if not pytestconfig.getoption("--build-image"):
        yield None
        return
    directory = tmp_path_factory.mktemp("buildah")
    yield Buildah(directory)
    shutil.rmtree(directory)


@pytest.fixture(scope="session")
def images(buildah):
    return buildah.images() if buildah else stand_ins()


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as made:
        yield made
