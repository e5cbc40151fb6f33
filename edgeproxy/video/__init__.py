"""HLS and DASH: reading manifests, and prefetching what they name."""
