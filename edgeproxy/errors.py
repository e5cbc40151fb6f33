"""UserError, which commands show as one line, and helpers that word error messages."""

import difflib
import errno
import os
import traceback
from collections.abc import Collection, Iterator
from contextlib import contextmanager

OUT_OF_DESCRIPTORS = errno.EMFILE, errno.ENFILE


class UserError(Exception):
    """An error that the user can put right. The message names the cause and the place."""


@contextmanager
def errors_placed(place: object) -> Iterator[None]:
    """Put the place, if there is one, in front of a UserError's message."""
    try:
        yield
    except UserError as error:
        raise UserError(f"{place}: {error}" if place else str(error)) from None


def did_you_mean(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def one_line(message: object) -> str:
    return " ".join(str(message).split())


def printable(text: str) -> str:
    """Escape unprintable characters, so that text from elsewhere cannot drive the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def describe_raised(error: Exception) -> str:
    """Say what a plugin's code raised, and in which file and line."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"raised {error!r:.500} at {place.filename}, line {place.lineno}"


def describe_error(error: BaseException) -> str:
    return describe_os_error(error) if isinstance(error, OSError) else str(error)


def describe_os_error(error: OSError) -> str:
    """Describe an OSError in the system's words, without Python's numbers and addresses."""
    if type(error).__module__ == "builtins" and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    if why := getattr(error, "verify_message", None):
        return f"certificate verify failed: {why}"
    return error.strerror or str(error) or type(error).__name__
