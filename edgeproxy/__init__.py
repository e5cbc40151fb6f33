"""A caching HTTP proxy for video that makes a group of edge caches act as one."""

__version__ = "0.1.0"
