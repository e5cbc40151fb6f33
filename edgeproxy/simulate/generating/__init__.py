"""Generates synthetic traces. The same workload and seed give the same rows."""
