"""The HTTP client for origins and siblings."""
