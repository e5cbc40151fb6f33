"""Long work that an operator has ordered: the orders, the running jobs and their progress."""
