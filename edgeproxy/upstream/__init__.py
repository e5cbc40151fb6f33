"""The HTTP/1.1 client for origins and siblings: connections, their pools, and responses."""
