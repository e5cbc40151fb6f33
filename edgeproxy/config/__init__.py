"""One typed model behind flags, environment and TOML."""

from edgeproxy.config.model import Config
from edgeproxy.config.sources import add_flags, load_config

__all__ = ["Config", "add_flags", "load_config"]
