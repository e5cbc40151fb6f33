"""Storage: items in memory and on disk, their index, and the cache directory's other files."""
