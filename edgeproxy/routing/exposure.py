"""Warns of routes that are valid, but likely to give viewers more than was meant."""

import logging
import re

from edgeproxy.config.routes import RouteSettings
from edgeproxy.routing.route import Route
from edgeproxy.rules.patterns import any_of

log = logging.getLogger(__name__)

SIGNATURE_PARAMETERS = (
    *("X-Amz-Signature", "X-Amz-Credential", "X-Amz-Security-Token", "X-Amz-Expires"),
    *("X-Amz-Date", "X-Amz-Algorithm", "X-Amz-SignedHeaders", "AWSAccessKeyId"),
    *("X-Goog-Signature", "X-Goog-Credential", "GoogleAccessId", "x-oss-signature"),
    *("Signature", "Policy", "Key-Pair-Id", "sig", "temp_url_sig", "hmac", "md5"),
    *("hdnts", "hdntl", "hdnea", "__token__", "token", "access_token", "auth_key", "jwt"),
)


def warn_of_exposure(route: Route) -> None:
    settings = route.settings
    if parameter := _ignored_signature(settings):
        log.warning(
            "%s: ignore_query covers %s, which signs URLs, so a private object is public once it "
            "is cached; keep the parameter in the key, or have the cell check viewers with "
            "signing_secret and sign for a bucket with s3",
            settings.place,
            parameter,
        )
    for origin in route.origins:
        if origin.bucket is not None and origin.bucket.is_viewers_choice:
            log.warning(
                "%s: s3: %s names no bucket, so viewers ask for /BUCKET/KEY and can read any "
                "bucket that the key can; add the bucket to the URL's path, or set "
                'addressing_style = "virtual" if the host names it',
                settings.place,
                origin.url,
            )


def _ignored_signature(route: RouteSettings) -> str | None:
    # With these, nothing is cached, the cell checks viewers itself, or the origin gets no query.
    if not route.ignore_query or route.bypass or route.signing_secret or route.s3:
        return None
    ignored = re.compile(any_of(route.ignore_query), re.IGNORECASE)
    return next((name for name in SIGNATURE_PARAMETERS if ignored.fullmatch(name.encode())), None)
