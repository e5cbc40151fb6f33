"""Describes a policy's options in words, from its class."""

import ast
import inspect
import json
import textwrap
from collections.abc import Iterator, Mapping
from enum import Enum
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec

from edgeproxy.errors import one_line
from edgeproxy.loader.options import declared_options
from edgeproxy.plugin import Duration, Policy, Size, TextFile

_WORDS: dict[object, str] = {
    bool: "true or false",
    int: "whole number",
    float: "number",
    str: "text",
    Size: "size",
    Duration: "duration",
    Path: "path",
    TextFile: "file",
    Policy: "policy",
    list: "list",
    dict: "table",
}
_MAX_DEPTH = 4


class OptionListing(msgspec.Struct):
    name: str
    type: str
    default: Any
    required: bool
    meaning: str


def list_options(
    declaring: type, declared: Mapping[str, inspect.Parameter], prefix: str = ""
) -> Iterator[OptionListing]:
    """Describes each option. The keys of one that is a table follow it, as `tenants.NAME.path`."""
    meanings = _meanings(declaring)
    for name, parameter in declared.items():
        required = parameter.default is parameter.empty
        default = None if required else _plain(parameter.default)
        words = _in_words(parameter.annotation)
        yield OptionListing(prefix + name, words, default, required, meanings.get(name, ""))
        if prefix.count(".") < _MAX_DEPTH:
            for step, inner in _tables_in(parameter.annotation, ""):
                yield from list_options(inner, declared_options(inner), f"{prefix}{name}{step}.")


def _meanings(declaring: type) -> dict[str, str]:
    """Returns the docstring under each of the class's fields, if its source is at hand."""
    try:
        [definition] = ast.parse(textwrap.dedent(inspect.getsource(declaring))).body
    except (OSError, TypeError, SyntaxError, ValueError):
        return {}
    meanings = {}
    for pair in pairwise(getattr(definition, "body", ())):
        match pair:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(meaning))):
                meanings[name] = one_line(meaning)
    return meanings


def _is_table(annotation: object) -> bool:
    return hasattr(annotation, "__struct_fields__") or hasattr(annotation, "__dataclass_fields__")


def _tables_in(annotation: Any, step: str) -> Iterator[tuple[str, type]]:
    if _is_table(annotation):
        yield step, annotation
    kind = get_origin(annotation)
    step += ".NAME" if kind is dict else "[]" if kind in (list, tuple) else ""
    for inner in get_args(annotation):
        yield from _tables_in(inner, step)


def _in_words(annotation: Any) -> str:
    kind, parts = get_origin(annotation), get_args(annotation)
    if kind is Annotated:
        return _in_words(parts[0])
    if kind in (Union, UnionType):
        return " or ".join(dict.fromkeys(_in_words(each) for each in parts if each is not NoneType))
    if kind is Literal:
        return " or ".join(json.dumps(_plain(each)) for each in parts)
    if inspect.isclass(annotation) and issubclass(annotation, Enum):
        return " or ".join(json.dumps(_plain(each)) for each in annotation)
    if _is_table(annotation):
        return "table"
    return _WORDS.get(list if kind is tuple else kind or annotation, "any")


def _plain(default: object) -> object:
    """Returns a default as a JSON scalar, or None if it is empty or is not one value."""
    value = default.value if isinstance(default, Enum) else default
    if isinstance(value, Path):
        return str(value)
    kinds: tuple[Any, ...] = (bool, int, float, str)
    return next((kind(value) for kind in kinds if isinstance(value, kind)), None)
