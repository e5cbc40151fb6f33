"""HLS and DASH: reading manifests, fetching ahead of viewers, and prefetching."""
