import sys

import pytest


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a one-module package that registers its class `target` as a policy."""
    modules = []

    def install_package(module, source, *, name, target):
        (tmp_path / f"{module}.py").write_text(source)
        metadata = tmp_path / f"{module}-1.0.dist-info"
        metadata.mkdir()
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text(
            f"[edgeproxy.policies]\n{name} = {module}:{target}\n"
        )
        monkeypatch.syspath_prepend(tmp_path)
        modules.append(module)

    yield install_package
    for module in modules:
        sys.modules.pop(module, None)
