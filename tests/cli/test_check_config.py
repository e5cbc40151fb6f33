"""Routes in the file, and `edgeproxy check-config`."""

import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.cli.main import main
from edgeproxy.config.routes import LIFETIME_KEYS, ROUTE_KEYS, complete_routes, read_routes
from edgeproxy.errors import UserError
from tests.support.cells import config_from
from tests.support.recipes import blocks

ROUTE = "[[route]]\norigin = 'http://a.test'\n"


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def check(text, encoding="utf-8"):
        Path("cell.toml").write_bytes(text.encode(encoding))
        status = main(["check-config", "cell.toml"])
        return status, "".join(capsys.readouterr())

    return check


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_good_file_is_summarised_however_it_was_saved(check, encoding):
    text = "origin = 'http://b.test'\n" + ROUTE + "name = 'vod'\nhosts = ['V.test']\npath = '/é/'"
    assert check(text.replace("\n", "\r\n"), encoding) == (
        0,
        "cell.toml is valid.\n  vod: v.test/%C3%A9 -> http://a.test\n  */ -> http://b.test\n",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no origin: give"),
        ("origin = http://a.test", 'put the value of origin in straight quotes: origin = "..."'),
        ('cache_dir = "C:\\cache"\n', "put the value of cache_dir in single quotes"),
        ("origin =\xa0'http://a.test'", "the line has a no-break space"),
        ("origin = ['http://a.test']", "origin: must be one URL here"),
        ("bypass = true", "unknown key 'bypass'; it is a route's"),
        ("policy = 'closr'\n" + ROUTE, "did you mean 'closer'"),
        ("secret_file = 'absent'\n" + ROUTE, "secret_file: cannot read absent"),
        ("[route]\npath = '/'", "route: must be a list of tables; begin each with [[route]]"),
        ("[[route]]\npath = '/a'", "route 1: origin: give 1 to 11 URLs"),
        (
            ROUTE + "name = 'v'\nbypas = true",
            "route 1 ('v'): unknown key 'bypas'; did you mean 'bypass'?",
        ),
        (ROUTE + "capacity = 1", "move it above the first [[route]]"),
        (ROUTE + "default = 1", "it belongs under [[route.lifetime]]"),
        (ROUTE + "bypass = 'yes'", "route 1: bypass: must be true or false"),
        (ROUTE + "host = 'http://v.test'", "host: 'http://v.test' is not a host; write"),
        (ROUTE + "host = []", "host: the list is empty"),
        (ROUTE + "path = '/vod/*'", "path: '/vod/*' is not a path prefix"),
        (ROUTE + "retries = 99", "retries: '99' is not a whole number from 0 to 10"),
        (ROUTE + "strip_path = true", "strip_path needs path"),
        (ROUTE + "forward_host = true\norigin_host = 'a'", "keep one of them"),
        (ROUTE + "ignore_query = 'a,b'", 'write ["session", "utm_*"]'),
        (ROUTE + "signing_secret = 'short'", "signing_secret: a secret needs 16 characters"),
        (ROUTE + "signing_secret = []", "signing_secret: the list is empty"),
        (ROUTE + "signing_secret_file = '/dev/null'", "signing_secret_file: a secret needs"),
        (ROUTE + 'request_headers.A = "b\\r\\nC: d"', "the value of A must be one line"),
        (ROUTE + "response_headers.Content-Length = 1", "Content-Length is the cell's to set"),
        (ROUTE + "response_headers = ['A: b']", "response_headers: must be a table"),
        (ROUTE + "[[route.lifetime]]\npath = '*'", "route 1, lifetime 1: add default, forced"),
        (ROUTE + "[[route.lifetime]]\nforce = 1", "did you mean 'forced'?"),
        (ROUTE + "[[route.lifetime]]\nbypass = true", "move it above [[route.lifetime]]"),
        (ROUTE + "[[route.lifetime]]\npath = '.ts'", "write a pattern such as *.m4s"),
        (ROUTE + ROUTE, "route 2: route 1 has the same host and path */; change one"),
        (
            "[[route]]\norigin = 'https://a.test'\norigin_ca_file = 'x'",
            "route 1: origin_ca_file: cannot read x",
        ),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_one_line_with_the_file_the_key_and_the_fix(check, text, message):
    status, output = check(text)
    assert (status, output.count("\n")) == (2, 1)
    assert output.startswith("edgeproxy: cell.toml")
    assert message in output


def test_routes_can_come_from_the_environment_and_inherit_from_the_cell():
    routes = '[{path = "/a", connect_timeout = 1}, {path = "/b"}]'
    config = config_from(
        ["--origin=http://a.test", "--connect-timeout=9"], {"EDGEPROXY_ROUTES": routes}
    )
    assert [(each.path, each.connect_timeout) for each in config.routes] == [
        ("/a", 1),
        ("/b", 9),
        ("", 9),
    ]


def test_a_file_of_secrets_may_have_comments(tmp_path):
    (tmp_path / "keys").write_text("# rotate these every month\n\n" + "a" * 16 + "\n " + "b" * 16)
    (tmp_path / "cell.toml").write_text(ROUTE + "signing_secret_file = 'keys'")
    [route] = config_from(["--config", str(tmp_path / "cell.toml")]).routes
    assert route.signing_secret == (b"a" * 16, b"b" * 16)


def test_the_manual_lists_every_key_and_its_example_is_valid(check, pytestconfig):
    text = (pytestconfig.rootpath / "docs/reference/routes.md").read_text()
    assert set(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)) == {*ROUTE_KEYS, *LIFETIME_KEYS}
    Path("signing.secret").write_text("sixteen characters\r\n")
    assert check(blocks(text, "toml")[0])[0] == 0


scalars = st.text(max_size=12) | st.text("/*.a:1[]%", max_size=6) | st.integers() | st.booleans()
tables = st.dictionaries(st.sampled_from([*LIFETIME_KEYS, "A", "a b"]), scalars, max_size=2)


@given(st.sampled_from(list(ROUTE_KEYS)), scalars | st.lists(scalars | tables, max_size=2) | tables)
def test_any_value_gives_a_route_or_a_users_error(key, value):
    inherited = config_from(["--origin", "http://a.test"]).routes[0].__dict__
    with suppress(UserError):
        drafts = read_routes([{key: value}], "file", Path("/nonexistent"), ())
        assert complete_routes(drafts, inherited["origin"][0], inherited, "file")
