"""Finds a bucket's keys, in AWS's variables or its credentials file. No error quotes a value."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from edgeproxy.config.buckets import S3Settings
from edgeproxy.config.files import listed_lines, read_text
from edgeproxy.errors import UserError, errors_placed
from edgeproxy.rules.sigv4 import Credentials

KEY_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
"""In lower case, these are also the names in the file."""
MAX_VALUE_CHARACTERS = 16 * 1024

_SECTION = re.compile(r"\[([^]]*)\]\s*(?:[#;].*)?")
_ASSIGNMENT = re.compile(r"([^=:]+)[=:](.*)")


def find_credentials(s3: S3Settings, environment: Mapping[str, str]) -> Credentials:
    """The table's file or profile beats the variables, which beat the usual file."""
    # Compose and Kubernetes pass an unset variable on as an empty one.
    given = {name: environment.get(name, "").strip() for name in KEY_VARIABLES}
    if not (s3.credentials_file or s3.profile) and any(given[name] for name in KEY_VARIABLES[:2]):
        return _checked(given)
    profile = s3.profile or environment.get("AWS_PROFILE", "").strip()
    named = s3.credentials_file or environment.get("AWS_SHARED_CREDENTIALS_FILE")
    file = Path(os.path.expanduser(named or "~/.aws/credentials"))
    if not (named or profile or os.path.exists(file)):
        raise UserError(
            "there are no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            'or name a file, as in s3 = { credentials_file = "credentials" }'
        )
    profile = profile or "default"
    section = _read_profile(file, profile)
    with errors_placed(f"{file}, profile {profile!r}"):
        return _checked({name: section.get(name, "") for name in map(str.lower, KEY_VARIABLES)})


def _read_profile(file: Path, profile: str) -> dict[str, str]:
    # Not with configparser, whose errors quote the line.
    sections: dict[str, dict[str, str]] = {}
    section = None
    for number, line in listed_lines(read_text(file)):
        if line.startswith(";"):
            continue
        if header := _SECTION.fullmatch(line):
            section = sections.setdefault(header[1].strip().removeprefix("profile ").strip(), {})
        elif section is None:
            raise UserError(f"{file}, line {number}: a line such as [default] must come first")
        elif assignment := _ASSIGNMENT.fullmatch(line):
            section[assignment[1].strip().lower()] = _unquoted(assignment[2].strip())
        else:
            raise UserError(f"{file}, line {number}: expected name = value, on one line")
    if profile not in sections:
        raise UserError(f"{file} has no profile {profile!r}; add it, or set profile to another")
    return sections[profile]


def _unquoted(value: str) -> str:
    return value[1:-1] if re.fullmatch(r"\".*\"|'.*'", value) else value


def _checked(values: Mapping[str, str]) -> Credentials:
    """Takes the three values in the order of KEY_VARIABLES, under the names that the user wrote."""
    key_id, secret, token = values
    for name, value in values.items():
        if not value and name != token:
            raise UserError(f"{name} is not set")
        if len(value) > MAX_VALUE_CHARACTERS:
            raise UserError(f"{name} is longer than {MAX_VALUE_CHARACTERS} characters")
        if not value.isprintable():
            raise UserError(f"{name} must be one line, with no control characters")
        # These two are sent in fields.
        if name != secret and not re.fullmatch(r"[!-~]*", value):
            raise UserError(f"{name} must be one word of ASCII, with no comment after it")
    if re.search(r"[/,]", values[key_id]):
        raise UserError(f"{key_id} must not have a slash or a comma; is it the secret key?")
    return Credentials(*(value.encode() for value in values.values()))
