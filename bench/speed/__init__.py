"""edgeproxy beside nginx and Varnish, core for core. Run it with `make bench`."""
