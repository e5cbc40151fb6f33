"""The registry that the groups of a fleet share."""
