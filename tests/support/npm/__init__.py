"""The packages of package.json, which `make test` installs here."""

from pathlib import Path

from tests.support.programs import require_that

DIRECTORY = Path(__file__).parent


def require_package(name):
    """The package's directory. Without it the test is skipped, or fails when CI=true."""
    path = DIRECTORY / "node_modules" / name
    require_that(path.exists(), f"{name} is not installed: `make npm-packages` needs npm")
    return path
