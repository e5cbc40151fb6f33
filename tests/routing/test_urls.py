"""URLs resolve as they do in a browser."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.routing.urls import resolve

BASE = "http://h/a//b/m?q"
RESOLVED = {
    "s": "http://h/a//b/s",
    "x//y///s": "http://h/a//b/x//y///s",
    "../s": "http://h/a//s",
    "../../s": "http://h/a/s",
    "../../../../../s": "http://h/s",
    "/.//s": "http://h//s",
    "./x/./y/..": "http://h/a//b/x/",
    "x/%2E%2e/.%2e/%2e/s": "http://h/a//s",
    "..s/...": "http://h/a//b/..s/...",
    "x\\y?a\\b": "http://h/a//b/x/y?a\\b",
    "": "http://h/a//b/m?q",
    "#f": "http://h/a//b/m?q",
    "?": "http://h/a//b/m?",
    "?z": "http://h/a//b/m?z",
    "s?": "http://h/a//b/s?",
    "s;p?a/../b?c#d?e": "http://h/a//b/s;p?a/../b?c",
    " \ts\n1 ": "http://h/a//b/s1",
    "é 1?é 1": "http://h/a//b/%C3%A9%201?%C3%A9%201",
    "%7e%2f%zz%?%7e%": "http://h/a//b/%7e%2f%zz%?%7e%",
    "\"<>^`{}'[]": "http://h/a//b/%22%3C%3E%5E%60%7B%7D'[]",
    "a|b": "http://h/a//b/a%7Cb",
    "?\"<>^`{}'[]|": "http://h/a//b/m?%22%3C%3E^`{}%27[]|",
    "a\x01\x7fb": "http://h/a//b/a%01%7Fb",
    "1:2": "http://h/a//b/1:2",
    "//Other:80": "http://other/",
    "///other/s": "http://other/s",
    "\\\\other\\s": "http://other/s",
    "http:s": "http://h/a//b/s",
    "https:other/s": "https://other/s",
    "HTTPS://u:p@H:0443/x/../S": "https://h/S",
    "https://h:80?q": "https://h:80/?q",
    "http://h:/s": "http://h/s",
    "http://[::1]:81/s": "http://[::1]:81/s",
    "http://B%C3%BCcher.test/": "http://xn--bcher-kva.test/",
}


@pytest.mark.parametrize(("reference", "expected"), RESOLVED.items())
def test_a_reference_is_resolved(reference, expected):
    assert str(resolve(reference, resolve(BASE))) == expected


@pytest.mark.parametrize("reference", ["skd://key", "a:b", "data:," + "x" * 20_000], ids=len)
def test_other_schemes_are_no_http_urls(reference):
    assert resolve(reference, resolve(BASE)) is None


@given(st.text("/\\.%2e?#:@ aé"))
def test_a_resolved_url_is_fit_to_send_and_its_target_stays_as_it_is(reference):
    if url := resolve(reference, resolve(BASE)):
        assert all("!" <= each <= "~" and each != "#" for each in str(url))
        assert resolve(f"http://h{url.target}").target == url.target
