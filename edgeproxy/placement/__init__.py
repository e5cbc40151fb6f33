"""Deciding, with no I/O and no clock: demand, homes, admission and eviction, and making a plan."""
