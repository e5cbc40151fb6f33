"""What `edgeproxy demo` and `origin` run: a test origin, a local group and simulated viewers."""
