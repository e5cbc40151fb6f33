"""Real players behind a slow backhaul, with and without a cache: `make bench-viewers`."""
