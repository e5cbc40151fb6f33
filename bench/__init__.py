"""Benchmarks. Each reports a ratio to a peer measured in the same run."""
