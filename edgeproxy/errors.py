"""The error that commands show to the user as one line."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


class UserError(Exception):
    """Something that the user can put right. The message names the cause and the place."""


@contextmanager
def errors_placed(place: object) -> Iterator[None]:
    """Put the place, if there is one, in front of a UserError's message."""
    try:
        yield
    except UserError as error:
        raise UserError(f"{place}: {error}" if place else str(error)) from None


def describe_error(error: BaseException) -> str:
    return describe_os_error(error) if isinstance(error, OSError) else str(error)


def describe_os_error(error: OSError) -> str:
    """The system's own words, without the numbers and addresses that Python adds."""
    if type(error).__module__ == "builtins" and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error) or type(error).__name__
