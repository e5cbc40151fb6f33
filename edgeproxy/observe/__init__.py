"""Outcomes, metrics and the admin port."""
