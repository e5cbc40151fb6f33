"""HTTP caching rules as pure functions: no I/O, and the time is handed in."""
