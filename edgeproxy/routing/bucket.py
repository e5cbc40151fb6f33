"""An origin that is a private bucket. Its key is lent for reading one object, and nothing else."""

import re
from collections.abc import Mapping
from urllib.parse import unquote_to_bytes

from edgeproxy.config.credentials import find_credentials
from edgeproxy.config.routes import RouteSettings
from edgeproxy.routing.bucket_errors import BucketErrors
from edgeproxy.rules.fields import Pair, replaced
from edgeproxy.rules.keys import host_name
from edgeproxy.rules.request import SELECTORS
from edgeproxy.rules.sigv4 import canonical_path, signed
from edgeproxy.server.parsing import HttpError
from edgeproxy.units import OriginUrl

# Each service has fields of its own that change the operation or the caller, so none is trusted.
_PASSED_FIELDS = SELECTORS | {b"accept-encoding", b"cdn-loop", b"origin", b"user-agent", b"via"}
# No query is sent. These are refused, since the plain object would be a wrong answer to them.
_OPERATION = re.compile(
    rb"(?:^|&)(acl|annotation|attributes|legal-hold|list-type|partNumber|retention|tagging|torrent"
    rb"|uploadId|uploads|versionId|versions|response-(?:cache-control|expires"
    rb"|content-(?:disposition|encoding|language|type)))(?:[=&]|\Z)"
)
# A service, or a proxy before it, may trim a name, end it at a NUL or take \ for /.
_DOT_SEGMENT = re.compile(r"[/\\] *+\.\.? *+(?:[/\\]|\Z)")
_NO_LAST_NAME = re.compile(r"[/\\] *+\Z")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_BUCKET_FIRST = re.compile(r"/([A-Za-z0-9][\w.-]*+)/", re.ASCII)
# MinIO and Ceph have their other APIs here, and these take the same signature.
_NOT_BUCKETS = ("admin", "auth", "minio", "swift")


def check_method(method: bytes) -> None:
    if method not in (b"GET", b"HEAD"):
        raise HttpError(403, "a bucket takes only GET and HEAD")


class Bucket:
    def __init__(
        self, url: OriginUrl, route: RouteSettings, environment: Mapping[str, str]
    ) -> None:
        """Reads the keys, which may block. Raises UserError."""
        assert route.s3 is not None
        self._host = (route.origin_host or url.authority).encode()
        name = host_name(self._host).decode()
        self._credentials = find_credentials(route.s3, environment)
        self.region = route.s3.region_for(name, environment)
        self._base_path, self._prefix = url.base_path.encode(), route.path.encode()
        self._stripped = self._prefix if route.strip_path else b""
        self._own_fields = route.request_headers
        self._is_in_path = not (url.base_path or route.s3.is_virtual_hosted(name))
        self.is_viewers_choice = self._is_in_path and self._prefix == self._stripped
        """Whether the origin is a bare endpoint, and no setting names the bucket."""
        self.errors = BucketErrors(url, self.region)

    def check(self, target: bytes) -> None:
        """Raises HttpError unless a viewer's target names an object within the route."""
        path, _, query = target.partition(b"?")
        if query and (operation := _OPERATION.search(unquote_to_bytes(query))):
            raise HttpError(403, f"a bucket takes no {operation[1].decode()} parameter")
        try:
            name = unquote_to_bytes(path.removeprefix(self._stripped)).decode()
        except UnicodeDecodeError:
            raise HttpError(400, "an object's name must be in UTF-8") from None
        if _DOT_SEGMENT.search(name) or _CONTROL.search(name):
            raise HttpError(400, "an object's name must have no dot segment or control character")
        is_within = (path + b"/").startswith(self._prefix + b"/")
        if not (name and is_within) or _NO_LAST_NAME.search(name):
            raise HttpError(403, "the path names no object")
        if self._is_in_path:
            bucket = _BUCKET_FIRST.match(name)
            if bucket is None or (self.is_viewers_choice and bucket[1].lower() in _NOT_BUCKETS):
                raise HttpError(403, "the path must name a bucket, and an object in it")

    def prepare(
        self, method: bytes, target: bytes, fields: list[Pair], now: float
    ) -> tuple[bytes, list[Pair]]:
        """The signed request for a viewer's target. Raises HttpError if there may be none."""
        check_method(method)
        self.check(target)
        viewers = target.partition(b"?")[0].removeprefix(self._stripped)
        path = canonical_path(self._base_path + viewers)
        passed = [pair for pair in fields if pair[0].lower() in _PASSED_FIELDS]
        fields = replaced(passed, self._own_fields)
        return path, signed(method, self._host, path, fields, self._credentials, self.region, now)
