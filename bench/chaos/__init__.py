"""A group under load and faults, with every response judged. Run it with `make chaos`."""
