"""Counters, metrics and logs, and the JSON of a cell's status that the metrics are read from."""
