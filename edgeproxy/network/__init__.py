"""The layers below HTTP: DNS look-ups, connecting, TLS, and how a TCP connection ends."""
