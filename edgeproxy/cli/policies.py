"""`edgeproxy policies`: lists the installed policies and their options."""

import argparse
import inspect
import json
import sys
import textwrap
from collections.abc import Iterator
from contextlib import redirect_stdout

import msgspec

from edgeproxy.errors import UserError, one_line, printable
from edgeproxy.loader.entry_points import installed_policies, policy_class, require_policy
from edgeproxy.loader.option_docs import OptionListing, list_options

WIDTH = 100


class PolicyListing(msgspec.Struct):
    """One policy in the JSON of `policies --json`. Add fields, never change one."""

    name: str
    summary: str = ""
    package: str = ""
    options: list[OptionListing] = []
    error: str | None = None
    plans: bool = False
    keeps: bool = False
    """Whether the policy decides admission and eviction."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(arguments: argparse.Namespace) -> int:
    for name in arguments.names:
        require_policy(name)
    with redirect_stdout(sys.stderr):
        listings = [_listing(name) for name in arguments.names or installed_policies()]
    if arguments.json:
        print(msgspec.json.encode({"policies": listings}).decode())
    else:
        print("\n\n".join("\n".join(map(printable, _lines(each))) for each in listings))
    return 0


def _listing(name: str) -> PolicyListing:
    try:
        found, declared = policy_class(name)
    except UserError as error:
        return PolicyListing(name, error=str(error))
    source = require_policy(name).dist
    package = f"{source.name} {source.version}" if source else ""
    summary = one_line((inspect.getdoc(found) or "").partition("\n\n")[0])
    options = list(list_options(found, declared))
    plans, keeps = hasattr(found, "plan"), hasattr(found, "keeper")
    return PolicyListing(name, summary, package, options, plans=plans, keeps=keeps)


def _lines(policy: PolicyListing) -> Iterator[str]:
    yield f"{policy.name} ({policy.package})" if policy.package else policy.name
    yield from _indented(policy.error or policy.summary, 2)
    for option in policy.options:
        default = "" if option.default is None else f" = {json.dumps(option.default)}"
        yield f"    {option.name}: {option.type}{default}{' (required)' * option.required}"
        yield from _indented(option.meaning, 8)


def _indented(text: str, depth: int) -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent=" " * depth, subsequent_indent=" " * depth)
