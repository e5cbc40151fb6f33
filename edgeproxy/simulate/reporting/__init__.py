"""Presents a simulation's results as sentences, tables, charts and an HTML page."""
