"""Signatures for S3, compared with botocore's."""

from datetime import UTC, datetime
from unittest.mock import patch
from urllib.parse import quote

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials as TheirCredentials
from botocore.utils import percent_encode
from hypothesis import example, given, settings
from hypothesis import strategies as st

from edgeproxy.rules.sigv4 import Credentials, canonical_path, signed
from tests.support.buckets import KEY_ID, SECRET_KEY, TOKEN, shows_a_key

ODD = " +%~*:/=&?#;,@!$'()[]\\.aF2é日😀"
names = st.text(ODD, min_size=1) | st.text(st.characters(codec="utf-8"), min_size=1)
extra = st.sampled_from(["x-amz-request-payer", "X-Amz-Meta-A", "x-amz-meta-a-b", "Content-Type"])


@settings(max_examples=300)
@example("a//b/%2F c+d", "", "GET", "", [], 0)
@given(
    name=names,
    left_plain=st.sampled_from(["", "+*:=&;,@!$'()[]"]),
    method=st.sampled_from(["GET", "HEAD"]),
    token=st.sampled_from(["", TOKEN]),
    fields=st.lists(st.tuples(extra, st.text("a, \t", min_size=1)), max_size=3),
    now=st.integers(0, 2**32),
)
def test_any_spelling_of_any_name_is_signed_as_botocore_does(
    name, left_plain, method, token, fields, now
):
    their_path = "/" + percent_encode(name, safe="/~")
    theirs = AWSRequest(method, f"https://bucket.test:9000{their_path}")
    for field, value in fields:
        theirs.headers[field] = value
    with patch("botocore.auth.get_current_datetime", lambda: datetime.fromtimestamp(now, UTC)):
        S3SigV4Auth(TheirCredentials(KEY_ID, SECRET_KEY, token), "s3", "auto").add_auth(theirs)

    path = canonical_path(b"/" + quote(name, safe=left_plain).encode())
    keys = Credentials(KEY_ID.encode(), SECRET_KEY.encode(), token.encode())
    pairs = [(field.encode(), value.encode()) for field, value in fields]
    ours = signed(method.encode(), b"bucket.test:9000", path, pairs, keys, "auto", now + 0.9)
    assert path.decode() == their_path
    assert sorted((a.decode(), b.decode()) for a, b in ours) == sorted(theirs.headers.items())
    assert not shows_a_key(repr(keys))
