"""A test origin, and a local group with simulated viewers."""
