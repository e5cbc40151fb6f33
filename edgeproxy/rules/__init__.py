"""HTTP caching rules (RFC 9110 and 9111) as pure functions: no I/O, and the time is handed in."""
