"""Wiring: puts a cell's parts together, and starts, reloads and stops them. No logic of its own."""
