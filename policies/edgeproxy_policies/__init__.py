"""The built-in policies for placement, admission and eviction, and the helpers that they share."""
