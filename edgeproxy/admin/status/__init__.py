"""What an operator sees of a cell and its group: traffic, who holds what, and why."""
