"""Demand counting, admission and eviction, and planning."""
