"""Getting bytes from a sibling or the origin: collapsing, fills, retries and priorities."""
