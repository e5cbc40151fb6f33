"""The error that commands show to the user as one line."""

import os


class UserError(Exception):
    """Something that the user can put right. The message names the cause and the place."""


def describe_os_error(error: OSError) -> str:
    """The system's own words, without the numbers and addresses that Python adds."""
    if type(error).__module__ == "builtins" and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error) or type(error).__name__
