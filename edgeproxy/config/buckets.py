"""A route's `s3` table, and what a service's host name says of its bucket and region."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgeproxy.config.tables import Reader, read_table, scalar
from edgeproxy.config.values import one_of, parse_path
from edgeproxy.errors import UserError

DEFAULT_REGION = "us-east-1"

_REGION = r"[a-z]{2,4}(?:-[a-z]+)+-[0-9]+"
_AWS = r"\.amazonaws\.com(?:\.cn)?"
_REGION_IN_HOST = re.compile(rf"(?:\.|\bs3-)({_REGION})(?:\.vpce)?{_AWS}\Z")
_BUCKET_IN_HOST = re.compile(
    rf".+\.s3(?:-accelerate|-accesspoint)?(?:-fips)?(?:\.dualstack)?(?:[.-]{_REGION})?{_AWS}"
    r"|.+\.storage\.googleapis\.com"
    r"|.+\.[0-9a-f]{32}(?:\.[a-z]+)?\.r2\.cloudflarestorage\.com"
)
_KEYS_GO_ELSEWHERE = {
    prefix + key: "keys come from the AWS_ variables or from credentials_file"
    for key in ("access_key", "access_key_id", "secret_key", "secret_access_key", "session_token")
    for prefix in ("", "aws_")
} | dict.fromkeys(("bucket", "endpoint", "endpoint_url"), "it is part of the route's origin URL")


@dataclass(frozen=True, kw_only=True)
class S3Settings:
    region: str | None = None
    credentials_file: Path | None = None
    profile: str | None = None
    addressing_style: str = "auto"

    def region_for(self, host: str, environment: Mapping[str, str]) -> str:
        """The region to sign for. Raises UserError."""
        if self.region:
            return self.region
        for variable in ("AWS_REGION", "AWS_DEFAULT_REGION"):
            if text := environment.get(variable):
                try:
                    return _parse_region(text)
                except ValueError as error:
                    raise UserError(f"{variable}: {error}") from None
        named = _REGION_IN_HOST.search(host)
        return named[1] if named else DEFAULT_REGION

    def is_virtual_hosted(self, host: str) -> bool:
        """Whether the host names the bucket. An unknown one may not, and then /name lists one."""
        if self.addressing_style == "auto":
            return _BUCKET_IN_HOST.fullmatch(host) is not None
        return self.addressing_style == "virtual"


def _parse_region(text: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,64}", text.strip(), re.ASCII):
        raise ValueError("must be the name of a region, such as eu-west-1 or auto")
    return text.strip()


def _parse_profile(text: str) -> str:
    if not text.strip():
        raise ValueError("is empty; name a section of the credentials file, or remove the key")
    return text.strip()


S3_KEYS: dict[str, Reader[Any]] = {
    "region": scalar(_parse_region),
    "credentials_file": scalar(parse_path),
    "profile": scalar(_parse_profile),
    "addressing_style": scalar(lambda text: one_of(("auto", "virtual", "path"), text)),
}


def read_s3(
    table: Mapping[str, object], place: str, directory: Path, elsewhere: Mapping[str, str]
) -> S3Settings:
    advice = {**elsewhere, **_KEYS_GO_ELSEWHERE}
    return S3Settings(**read_table(table, S3_KEYS, place, directory=directory, elsewhere=advice))
