"""A running cell: its parts put together, its ports, and its placement loop."""
