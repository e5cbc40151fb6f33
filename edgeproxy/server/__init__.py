"""Viewer connections: parsing, framing, flow control and timeouts."""
