"""Flags, environment and TOML."""

import codecs
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy import units
from edgeproxy.config.model import SETTINGS
from edgeproxy.errors import UserError
from edgeproxy.units import Address, Period
from tests.support.cells import config_from

ORIGIN = 'origin = "http://video.test"\n'


@pytest.fixture
def from_file(tmp_path):
    def load(text, flags=(), environment=None):
        path = tmp_path / "cell.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return config_from(["--config", str(path), *flags], environment)

    return load


def test_defaults():
    config = config_from(["--origin", "https://Video.test/base/"])
    assert str(config.origin) == "https://video.test/base"
    assert (config.listen, config.admin) == (("127.0.0.1", 8080), ("127.0.0.1", 9180))
    assert (config.capacity, config.memory) == (10_000_000_000, 256_000_000)
    assert (config.plan_every, config.cluster, config.peer) == (Period(seconds=30), None, ())


def test_flags_beat_the_environment_which_beats_the_file(from_file):
    config = from_file(
        ORIGIN + "capacity = 1\nmemory = 1\nplan-every = 1\n[policy_options]\na = 1\nb = 1",
        ["--capacity", "3", "--set", "a=3"],
        {"EDGEPROXY_CAPACITY": "2", "EDGEPROXY_MEMORY": "2", "EDGEPROXY_PLAN_EVERY": ""},
    )
    assert (config.capacity, config.memory, config.plan_every.seconds) == (3, 2, 1)
    assert config.policy_options == {"a": "3", "b": 1}


@pytest.mark.parametrize(
    "key",
    [key for key, each in SETTINGS.items() if each.default not in (None, "", "true", "false")],
)
def test_every_setting_has_a_flag_a_key_and_a_variable(from_file, key):
    text = {"HOST:PORT": "[::1]:7", "WEIGHT": "0.7", "LEVEL": "debug", "FORMAT": "combined"}.get(
        SETTINGS[key].placeholder, "7"
    )
    configs = [
        from_file(ORIGIN, ["--" + key.replace("_", "-"), text]),
        from_file(ORIGIN, environment={f"EDGEPROXY_{key.upper()}": text}),
        from_file(f'{ORIGIN}{key} = "{text}"'),
    ]
    assert configs[0] == configs[1] == configs[2] != from_file(ORIGIN)


def test_peers_in_all_three_forms(from_file):
    configs = [
        from_file(ORIGIN + 'peer = ["z:9"]', ["--peer", "a:1", "--peer", "b:2", "--peer", "a:1"]),
        from_file(ORIGIN, environment={"EDGEPROXY_PEER": "a:1, b:2"}),
        from_file(ORIGIN + 'peers = ["a:1", "b:2"]'),
    ]
    assert {config.peer for config in configs} == {(Address("a", 1), Address("b", 2))}


def test_trusted_proxies_and_proxy_protocol_in_all_forms(from_file):
    networks = ["10.0.0.0/8", "2001:db8::1", "::ffff:192.0.2.0/120"]
    flags = [word for each in networks for word in ("--trusted-proxies", each)]
    variables = {"EDGEPROXY_TRUSTED_PROXIES": ",".join(networks)}
    text = f"{ORIGIN}trusted_proxies = {networks}\nproxy_protocol = true"
    for config in (
        from_file(ORIGIN, ["--proxy-protocol", *flags]),
        from_file(ORIGIN, [*flags, "--proxy-protocol", "true"]),
        from_file(ORIGIN, environment=variables | {"EDGEPROXY_PROXY_PROTOCOL": "True"}),
        from_file(text),
    ):
        read = [str(each) for each in config.trusted_proxies]
        assert read == ["10.0.0.0/8", "2001:db8::1/128", "192.0.2.0/24"]
        assert config.proxy_protocol is True
    assert from_file(text, ["--proxy-protocol", "false"]).proxy_protocol is False
    assert (from_file(ORIGIN).trusted_proxies, from_file(ORIGIN).proxy_protocol) == ((), False)
    with pytest.raises(UserError, match="--proxy-protocol: 'v2' is not one of true, false"):
        from_file(text, ["--proxy-protocol", "v2"])


def test_the_secret_comes_from_a_file_beside_the_config_or_the_environment(from_file, tmp_path):
    (tmp_path / "secret").write_bytes(codecs.BOM_UTF8 + b"sesame\r\n")
    text = ORIGIN + 'secret_file = "secret"'
    assert from_file(text).secret == b"sesame"
    assert "sesame" not in repr(from_file(text))
    assert from_file(text, environment={"EDGEPROXY_SECRET": "other"}).secret == b"other"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_files_saved_on_windows(from_file, encoding):
    text = ORIGIN + "cache_dir = '/vidéo'\n"
    assert from_file(text.replace("\n", "\r\n").encode(encoding)).cache_dir == Path("/vidéo")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("capacty = 1", "cell.toml: unknown key 'capacty'; did you mean 'capacity'?"),
        ("capacity = true", "cell.toml: capacity: must be a string or a number"),
        ("capacity = -1", "cell.toml: capacity: '-1' is not a size"),
        ("capacity = 10GB", "line 2"),
        ("listen = 8080", "listen: '8080' is not HOST:PORT"),
        ("trusted_proxies = ['lb.test']", "trusted_proxies: 'lb.test' is not an IP address"),
        ("trusted_proxies = ['10.0.0.1/8']", "host bits set; give 10.0.0.0/8 or 10.0.0.1"),
        ("proxy_protocol = 'true'", "proxy_protocol: must be true or false, without quotes"),
        ("proxy_protocol = true", "proxy_protocol needs trusted_proxies"),
        ("plan_every = 0", "plan_every: '0' is not a period"),
        ("origin_timeout = 0", "origin_timeout: must be longer than zero"),
        ('name = "a\\r\\nb"', "name: 'a\\r\\nb' must be"),
        ("cache_dir = 'a'\ncache-dir = 'b'", "cache_dir is set twice"),
        ("sibling_delay = 2\norigin_delay = 1", "must not exceed"),
        ("# café".encode("latin-1"), "line 2: unknown encoding"),
        (b"#" * 1_000_001, "larger than the limit"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_an_error_names_the_cause_and_the_place(from_file, line, message):
    with pytest.raises(UserError, match=re.escape(message)):
        from_file(ORIGIN.encode() + (line if isinstance(line, bytes) else line.encode()))


def test_a_misspelt_variable_is_pointed_out_and_a_foreign_one_is_not(from_file, caplog):
    from_file(ORIGIN, environment={"EDGEPROXY_CAPACTY": "1", "EDGEPROXY_SERVICE_HOST": "x"})
    assert caplog.messages == ["'EDGEPROXY_CAPACTY' is ignored; did you mean EDGEPROXY_CAPACITY?"]


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_size, "8MB", 8_000_000),
        (units.parse_size, "8 MiB", 8 << 20),
        (units.parse_size, "1.1kb", 1100),
        (units.parse_size, "1e6", 1_000_000),
        (units.parse_duration, "0.05s", 0.05),
        (units.parse_duration, "250ms", 0.25),
        (units.parse_duration, "2", 2),
        (units.parse_period, "1000req", Period(requests=1000)),
        (units.parse_period, "2m", Period(seconds=120)),
    ],
)
def test_units(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    "url",
    [
        "video.test",
        "ftp://a",
        "http://",
        "http://a:b",
        "http://u:pw@a",
        "http://a/?q",
        "http://a/b c",
    ],
)
def test_bad_origins(url):
    with pytest.raises(UserError, match="--origin") as caught:
        config_from(["--origin", url])
    assert "pw" not in str(caught.value)


@given(st.text() | st.text("0123456789.e-+:[]/ smreqhtp"))
def test_a_reader_gives_a_value_or_a_value_error_of_one_line(text):
    for setting in SETTINGS.values():
        try:
            assert setting.parse(text) is not None
        except ValueError as error:
            assert len(str(error).splitlines()) == 1


def test_a_dash_is_standard_output_for_the_access_log_alone(from_file, tmp_path):
    config = from_file(ORIGIN + "cache_dir = '-'\naccess_log = '-'")
    assert config.cache_dir == tmp_path / "-"
    assert config.access_log == from_file(ORIGIN, ["--access-log", "-"]).access_log
    assert tmp_path not in config.access_log.parents


@pytest.mark.parametrize(("text", "message"), [(" \n", "is empty"), ("two words", "one word")])
def test_a_bad_admin_token_is_refused(from_file, tmp_path, text, message):
    (tmp_path / "token").write_text(text)
    with pytest.raises(UserError, match=message):
        from_file(ORIGIN + "admin_token_file = 'token'")
