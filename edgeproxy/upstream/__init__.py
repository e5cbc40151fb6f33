"""The HTTP/1.1 client for origins and siblings: connections, their pools, and responses.

aiohttp's client will not do: it drops field bytes that are not UTF-8, loses a bare `?`, merges
fields that differ in case, and repeats requests even on new connections.
"""
