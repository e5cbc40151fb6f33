"""What a group and a fleet cost to run. Run it with `make bench-scale`."""
