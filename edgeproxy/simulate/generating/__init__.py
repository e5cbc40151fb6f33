"""Makes up traces. The same workload and seed give the same rows."""
