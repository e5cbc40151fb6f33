"""What an operator asks of a running cell: purges and prefetches."""
