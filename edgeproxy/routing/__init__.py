"""Routes: which one a request takes, its cache key, its origins and its certificates."""
