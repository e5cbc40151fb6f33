"""Fixed keys for buckets, botocore as the judge of signatures, and moto as a bucket."""

import json
import os
import re
import socket
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import quote, unquote

import boto3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials

from tests.support.cells import until
from tests.support.ports import free_ports

KEY_ID, SECRET_KEY, TOKEN = "AKIAOFTHETESTS", "secret/key+of=the%tests", "token/of+the/tests=="
KEYS = {
    "AWS_ACCESS_KEY_ID": KEY_ID,
    "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
    "AWS_SESSION_TOKEN": TOKEN,
}


def use_variables(monkeypatch, home, variables):
    """Leaves these as the only keys that the cell or a library could find."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {"HOME": home, "AWS_EC2_METADATA_DISABLED": "true", **variables}.items():
        monkeypatch.setenv(name, str(value))


def profile(name="default", key_id=KEY_ID, secret=SECRET_KEY):
    return f"[{name}]\naws_access_key_id = {key_id}\naws_secret_access_key = {secret}\n"


def shows_a_key(text):
    return any(value in str(text) for value in KEYS.values())


def assert_signed(request, region="us-east-1", keys=(KEY_ID, SECRET_KEY, TOKEN)):
    """Checks a request that an origin got as S3 does, from the decoded path."""
    headers = request.headers
    names = re.search("SignedHeaders=([^,]+)", headers["authorization"])[1].split(";")
    assert {"host", *(name for name in headers if name.startswith("x-amz-"))} <= set(names)
    assert headers.get("x-amz-security-token") == keys[2]
    assert request.target == quote(unquote(request.target))
    theirs = AWSRequest(request.method, f"http://{headers['host']}{request.target}")
    for name, value in headers.pairs:
        if name.lower() in names:
            theirs.headers[name] = value
    theirs.context["timestamp"] = headers["x-amz-date"]
    auth = S3SigV4Auth(Credentials(*keys), "s3", region)
    signature = auth.signature(auth.string_to_sign(theirs, auth.canonical_request(theirs)), theirs)
    assert headers["authorization"] == (
        f"AWS4-HMAC-SHA256 Credential={auth.scope(theirs)}, "
        f"SignedHeaders={';'.join(names)}, Signature={signature}"
    )


class Moto:
    """moto's server, which checks every signature once its one user has been made."""

    def __init__(self, port, process):
        self.url, self._port, self._process = f"http://127.0.0.1:{port}", port, process

    @classmethod
    @contextmanager
    def started(cls):
        [port] = free_ports(1)
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
        environment = os.environ | {"INITIAL_NO_AUTH_ACTION_COUNT": "3"}
        with subprocess.Popen(command, env=environment) as process:
            try:
                yield cls(port, process)
            finally:
                process.kill()

    async def make_bucket(self, name):
        await until(self._listens, seconds=120)
        iam = self._client("iam", KEY_ID, SECRET_KEY)
        rights = {"Effect": "Allow", "Action": "s3:*", "Resource": "*"}
        policy = json.dumps({"Version": "2012-10-17", "Statement": [rights]})
        iam.create_user(UserName="cell")
        iam.put_user_policy(UserName="cell", PolicyName="all", PolicyDocument=policy)
        key = iam.create_access_key(UserName="cell")["AccessKey"]
        self.key_id, self.secret = key["AccessKeyId"], key["SecretAccessKey"]
        self.s3 = self._client("s3", self.key_id, self.secret)
        self.s3.create_bucket(Bucket=name)

    def _listens(self):
        assert self._process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0

    def _client(self, service, key_id, secret):
        session = boto3.Session(key_id, secret, region_name="us-east-1")
        return session.client(service, endpoint_url=self.url, config=Config(proxies={}))
