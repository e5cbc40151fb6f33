"""Below HTTP: names, addresses, TLS, and how a connection ends."""
