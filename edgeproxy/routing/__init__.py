"""Which route a request takes, and the way from there to its origins."""
