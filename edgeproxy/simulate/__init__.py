"""Replays traces through the cells' own decision code, and reports on it."""
