"""HTTP/2 for a server (RFC 9113), with no I/O and no clock."""
