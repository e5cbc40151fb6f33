"""Which responses are of the same file, so that their bytes may be joined."""

from enum import StrEnum


class Validator(StrEnum):
    """What a route goes by, apart from the length and the content coding."""

    AUTO = "auto"
    STRONG = "strong"
    LAST_MODIFIED = "last-modified"
    LENGTH = "length"
