"""A request's way: look up, fill from a sibling or the origin, respond."""
