"""Items in memory and on disk."""
