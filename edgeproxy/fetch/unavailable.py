"""The error with which a search for an item ends when no origin is at fault."""


class Unavailable(Exception):
    """None of the places that a request allows can supply the item."""
