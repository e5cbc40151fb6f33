"""The ways in which a request to a server fails."""


class UpstreamError(Exception):
    """The server could not be reached, or did not send a whole and well-formed response."""


class Unreachable(UpstreamError):
    """No connection could be made, so nothing of the request was sent."""


class Refused(Unreachable):
    """The connection was refused: the host is there, and nothing listens on the port."""


class UpstreamTimeout(UpstreamError):
    pass


class ConnectTimeout(Unreachable, UpstreamTimeout):
    pass


class Cut(Exception):
    """This side has broken the response off, to free the link."""
