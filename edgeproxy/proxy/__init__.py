"""Answering a viewer or a sibling: decide what to do, look the item up, and send it."""
