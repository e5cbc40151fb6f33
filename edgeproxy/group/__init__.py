"""A group of sibling cells: membership, the cluster port, and the signed messages on it."""
