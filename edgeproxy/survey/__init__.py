"""What an operator sees of a whole group: its traffic, who holds what, and why."""
