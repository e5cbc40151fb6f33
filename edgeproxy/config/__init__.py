"""A cell's settings: one typed model, read and checked from flags, the environment and TOML."""

from edgeproxy.config.model import Config
from edgeproxy.config.sources import add_flags, load_config

__all__ = ["Config", "add_flags", "load_config"]
