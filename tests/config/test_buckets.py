"""The `s3` table, where its keys and region come from, and the warnings about open routes."""

import re
import subprocess
from pathlib import Path

import pytest

from edgeproxy.config.buckets import S3_KEYS, S3Settings
from edgeproxy.config.credentials import find_credentials
from tests.support.buckets import KEY_ID, KEYS, SECRET_KEY, profile, shows_a_key, use_variables
from tests.support.processes import EDGEPROXY, refusal

ROUTE = "[[route]]\nname = 'vod'\norigin = 'http://127.0.0.1:9/films'\n"
FROM_FILE = "s3.credentials_file = 'keys'"


@pytest.fixture
def check(tmp_path, monkeypatch, run, caplog):
    def check(text, variables=KEYS):
        use_variables(monkeypatch, tmp_path, variables)
        (tmp_path / "cell.toml").write_text(text)
        status, output, errors = run("check-config", tmp_path / "cell.toml")
        assert not shows_a_key(output + errors + caplog.text)
        return status, output + errors

    return check


@pytest.mark.parametrize("table", ["s3 = {}", "[route.s3]", "s3 = { region = 'us-east-1' }"])
def test_keys_in_the_environment_are_enough(check, caplog, table):
    status, output = check(ROUTE + table)
    assert (status, caplog.text) == (0, "")
    assert output.endswith("vod: */ -> http://127.0.0.1:9/films (s3, us-east-1)\n")


@pytest.mark.parametrize(
    ("text", "variables", "message"),
    [
        ("s3 = {}", {}, "s3: there are no keys; set AWS_ACCESS_KEY_ID"),
        ("s3 = {}", dict.fromkeys(KEYS, ""), "s3: there are no keys"),
        ("s3 = {}", {"AWS_ACCESS_KEY_ID": KEY_ID}, "AWS_SECRET_ACCESS_KEY is not set"),
        ("s3 = {}", KEYS | {"AWS_ACCESS_KEY_ID": SECRET_KEY}, "is it the secret key?"),
        ("s3 = {}", KEYS | {"AWS_SESSION_TOKEN": "a\r\nB: c"}, "TOKEN must be one line"),
        ("s3 = {}", KEYS | {"AWS_REGION": SECRET_KEY}, "AWS_REGION: must be the name of a region"),
        ("s3 = {}", {"AWS_PROFILE": "a"}, ".aws/credentials: No such file"),
        (FROM_FILE, KEYS, "keys: No such file"),
        ("s3 = true", KEYS, "s3: must be a table, as in s3 = {}"),
        ("s3.regoin = 'a'", KEYS, "did you mean 'region'?"),
        ("s3.profile = ''", KEYS, "profile: is empty"),
        ("s3.addressing_style = 'dns'", KEYS, "addressing_style: "),
        (f"s3.secret_access_key = '{SECRET_KEY}'", KEYS, "keys come from the AWS_ variables"),
        ("s3.bucket = 'films'", KEYS, "it is part of the route's origin URL"),
        ("region = 'auto'", KEYS, "it belongs under [route.s3]"),
        ("[route.s3]\nbypass = true", KEYS, "move it above [route.s3]"),
        ("s3 = {}\nforward_host = true", KEYS, "forward_host would let a viewer choose the bucket"),
        ("s3 = {}\nrequest_headers.X-Amz-Date = '1'", KEYS, "s3 sets X-Amz-Date; remove it"),
    ],
)
def test_a_mistake_is_one_line_that_names_the_route(check, text, variables, message):
    status, output = check(ROUTE + text, variables)
    assert (status, output.count("\n")) == (2, 1)
    assert "cell.toml: route 1 ('vod'): " in output
    assert message in output


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"aws_secret_access_key = {SECRET_KEY}", "line 1: a line such as [default] must come"),
        (f"[default]\n{KEY_ID}", "line 2: expected name = value"),
        (profile("other"), "has no profile 'default'"),
        (f"[default]\n{SECRET_KEY}", "profile 'default': aws_access_key_id is not set"),
        (profile(key_id=f"{KEY_ID} # mine"), "with no comment after it"),
        (profile(secret=SECRET_KEY * 1000), "aws_secret_access_key is longer than"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_file_is_explained_and_not_quoted(check, tmp_path, text, message):
    (tmp_path / "keys").write_text(text)
    status, output = check(ROUTE + FROM_FILE)
    assert (status, message in output) == (2, True), output


def test_serve_does_not_start_without_keys(tmp_path, monkeypatch):
    use_variables(monkeypatch, tmp_path, {})
    (tmp_path / "cell.toml").write_text(ROUTE + "s3 = {}")
    ports = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
    command = (*EDGEPROXY, "serve", "--config", "cell.toml", "--cache-dir", "cache", *ports)
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    line = refusal(ended.returncode, ended.stdout, ended.stderr)
    assert "route 1 ('vod'): s3: there are no keys" in line


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding):
    text = (
        f"; keys\n{profile()}\n[profile b] # ours\n  AWS_ACCESS_KEY_ID=id\noutput = json\n"
        'aws_secret_access_key: "100% a#b"\naws_session_token = t=='
    )
    (tmp_path / "keys").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    found = find_credentials(S3Settings(credentials_file=tmp_path / "keys", profile="b"), {})
    assert list(vars(found).values()) == [b"id", b"100% a#b", b"t=="]


@pytest.mark.parametrize(
    ("table", "variables", "key_id"),
    [
        ({}, {}, "home"),
        ({}, {"AWS_PROFILE": "b"}, "home-b"),
        ({}, {"AWS_SHARED_CREDENTIALS_FILE": "keys"}, "named"),
        ({}, KEYS | {"AWS_SHARED_CREDENTIALS_FILE": "keys", "AWS_PROFILE": "b"}, KEY_ID),
        ({"profile": "b"}, KEYS | {"AWS_PROFILE": "default"}, "home-b"),
        ({"credentials_file": Path("keys")}, KEYS, "named"),
    ],
)
def test_which_keys_count(tmp_path, monkeypatch, table, variables, key_id):
    use_variables(monkeypatch, tmp_path, {})
    monkeypatch.chdir(tmp_path)
    Path(".aws").mkdir()
    Path(".aws/credentials").write_text(profile(key_id="home") + profile("b", "home-b"))
    Path("keys").write_text(profile(key_id="named"))
    found = find_credentials(S3Settings(**table), variables)
    assert (found.access_key_id.decode(), bool(found.session_token)) == (key_id, key_id == KEY_ID)


@pytest.mark.parametrize(
    ("host", "region", "names_bucket"),
    [
        ("films.s3.amazonaws.com", "us-east-1", True),
        ("my.eu-west-2.films.s3.eu-west-1.amazonaws.com", "eu-west-1", True),
        ("films.s3-us-gov-west-1.amazonaws.com", "us-gov-west-1", True),
        ("films.s3-fips.dualstack.us-east-2.amazonaws.com", "us-east-2", True),
        ("films.s3.cn-north-1.amazonaws.com.cn", "cn-north-1", True),
        ("films-1.s3-accesspoint.eu-west-1.amazonaws.com", "eu-west-1", True),
        ("films.storage.googleapis.com", "us-east-1", True),
        (f"films.{'a' * 32}.eu.r2.cloudflarestorage.com", "us-east-1", True),
        ("s3.amazonaws.com", "us-east-1", False),
        ("s3-eu-west-1.amazonaws.com", "eu-west-1", False),
        ("s3.dualstack.ap-southeast-2.amazonaws.com", "ap-southeast-2", False),
        ("bucket.vpce-1a-2b.s3.eu-west-1.vpce.amazonaws.com", "eu-west-1", False),
        ("storage.googleapis.com", "us-east-1", False),
        (f"{'a' * 32}.eu.r2.cloudflarestorage.com", "us-east-1", False),
        ("eu.s3.eu-west-1.example.net", "us-east-1", False),
    ],
)
def test_what_a_host_name_says(host, region, names_bucket):
    s3 = S3Settings()
    assert (s3.region_for(host, {}), s3.is_virtual_hosted(host)) == (region, names_bucket)


def test_the_tables_region_beats_the_variables_which_beat_the_host():
    host, both = "s3.eu-west-1.amazonaws.com", {"AWS_REGION": "b", "AWS_DEFAULT_REGION": "c"}
    assert S3Settings(region="a").region_for(host, both) == "a"
    assert S3Settings().region_for(host, both) == "b"
    assert S3Settings().region_for(host, both | {"AWS_REGION": ""}) == "c"


@pytest.mark.parametrize(
    ("pattern", "parameter"),
    [
        ("X-Amz-*", "X-Amz-Signature"),
        ("*", "X-Amz-Signature"),
        ("x-goog-*", "X-Goog-Signature"),
        *((name, name) for name in ("Signature", "Policy", "Key-Pair-Id", "sig", "hdnts", "token")),
    ],
)
def test_ignoring_a_signature_is_warned_of(check, caplog, pattern, parameter):
    assert check(f"{ROUTE}ignore_query = ['utm_*', '{pattern}']")[0] == 0
    [warning] = caplog.messages
    assert f"route 1 ('vod'): ignore_query covers {parameter}," in warning
    assert "signing_secret" in warning and "with s3" in warning


@pytest.mark.parametrize(
    "text",
    [
        "ignore_query = ['utm_*', 'session', 'design', 'tokens']",
        "ignore_query = '*'\ns3 = {}",
        "ignore_query = '*'\nsigning_secret = 'sixteen characters'",
        "ignore_query = '*'\nbypass = true",
    ],
)
def test_what_opens_nothing_is_not_warned_of(check, caplog, text):
    assert (check(ROUTE + text)[0], caplog.text) == (0, "")


@pytest.mark.parametrize(
    ("text", "warned"),
    [
        ("", True),
        ("path = '/films'\nstrip_path = true", True),
        ("path = '/films'", False),
        ("origin_host = 'films.s3.amazonaws.com'", False),
    ],
)
def test_an_origin_that_names_no_bucket_is_warned_of(check, caplog, text, warned):
    assert check(f"[[route]]\norigin = 'http://127.0.0.1:9'\ns3 = {{}}\n{text}")[0] == 0
    assert ("names no bucket" in caplog.text) == warned


def test_the_manual_lists_every_key(pytestconfig):
    text = (pytestconfig.rootpath / "docs/recipes/private-bucket.md").read_text()
    assert set(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)) - {"origin"} == set(S3_KEYS)
