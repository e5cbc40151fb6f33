"""The simulator: replays traces through the cells' own decision code, and reports the results."""
