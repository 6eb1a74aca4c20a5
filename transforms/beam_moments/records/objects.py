"""Following paths through Python's dicts and lists, such as JSON and Avro decode to."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from beam_moments.records.paths import Route, Selection

# MongoDB's extended JSON and DynamoDB's typed JSON put a value in an object whose one key is a tag.
OBJECT_TAGS = ("M", "Item", "PutRequest")
_ARRAY_TAGS = ("L", "SS", "NS", "BS")
_TEXT_TAGS = ("S", "B", "$oid", "$uuid", "$symbol")
_DECIMAL_TAGS = ("N", "$numberDecimal")
_NUMBER_TAGS = (*_DECIMAL_TAGS, "$numberInt", "$numberLong", "$numberDouble")
# Decimals of up to this many digits each have a float of their own.
_FLOAT_DIGITS = 15
_NUMBER = re.compile(
    r"-?(0|[1-9]\d{0,4299}+)|-?(0|[1-9]\d*)(?=[.eE])(\.\d+)?([eE][+-]?\d+)?|NaN|-?Infinity",
    re.ASCII,
)


class Millis(NamedTuple):
    """An instant."""

    since_1970: int


def rows_of(record: Any, selection: Selection) -> list[list[Any]]:
    """What a record has at each leaf, for each element of the arrays."""
    scopes = [(record,)]
    for route in selection.arrays:
        scopes = [
            (*outer, element)
            for outer in scopes
            for element in _elements(_follow(outer[-1], route)) or [None]
        ]
    return [
        [
            _lookup(record, whole)
            if (value := _follow(scope[depth], route)) is None and whole
            else value
            for depth, route, whole in selection.leaves
        ]
        for scope in scopes
    ]


def untagged(value: Any) -> Any:
    """A value without its tag, if it has one. A whole number is an integer, however written."""
    if type(value) is float:
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if type(value) is not dict:
        return value
    tag, inner = _sole(value)
    if (tag in _TEXT_TAGS and type(inner) is str) or (tag == "BOOL" and type(inner) is bool):
        return inner
    if tag in _NUMBER_TAGS and type(inner) is str and _NUMBER.fullmatch(inner):
        return _exactly(inner) if tag in _DECIMAL_TAGS else untagged(json.loads(inner))
    if tag == "$binary" and type(inner) is dict and type(inner.get("base64")) is str:
        return inner["base64"]
    if tag == "NULL" and inner is True:
        return None
    if tag == "$date":
        if type(inner := untagged(inner)) is int and -(2**63) <= inner < 2**63:
            return Millis(inner)
        return inner if type(inner) is str else value
    return value


def _exactly(number: str) -> Any:
    """A decimal that a float might confuse with another stays text."""
    digits = re.split("[eE]", number)[0].replace(".", "").strip("-0")
    is_integer = not re.search("[.eE]", number)
    return untagged(json.loads(number)) if is_integer or len(digits) <= _FLOAT_DIGITS else number


def fields_of(value: Any, path: str = "", tags: bool = False) -> Iterator[tuple[str, bool | None]]:
    """The path of everything inside a value, and whether it is a single value, or None for null.

    With `tags`, those of typed JSON are fields like any other.
    """
    tag, inner = (None, None) if tags else _sole(value)
    is_single = not isinstance(value if tags else untagged(value), dict | list)
    if path:
        yield path, None if value is None else is_single
    if is_single:
        return
    if isinstance(value, list) or (tag in _ARRAY_TAGS and isinstance(inner, list)):
        for element in _elements(value):
            yield from fields_of(element, f"{path}[]", tags)
    elif tag in OBJECT_TAGS and isinstance(inner, dict) and _is_typed(inner):
        yield from fields_of(inner, path)
    else:
        for key, member in value.items():
            yield from fields_of(member, f"{path}.{key}" if path else key, tags)


def _is_typed(members: dict[str, Any]) -> bool:
    tags = (*OBJECT_TAGS, *_ARRAY_TAGS, *_TEXT_TAGS, "N", "BOOL", "NULL")
    return "Item" in members or all(_sole(member)[0] in tags for member in members.values())


def _sole(value: Any) -> tuple[str | None, Any]:
    return next(iter(value.items())) if type(value) is dict and len(value) == 1 else (None, None)


def _follow(value: Any, route: Route) -> Any:
    for name, key, wanted in route:
        if name:
            value = _lookup(value, name)
        if key:
            value = next((e for e in _elements(value) if _spelled(_lookup(e, key)) == wanted), None)
    return value


def _lookup(value: Any, name: str) -> Any:
    if type(value) is not dict:
        return None
    found, dot = value.get(name), -1
    while found is None and (dot := name.find(".", dot + 1)) >= 0:
        found = _lookup(value.get(name[:dot]), name[dot + 1 :])
    if found is None and (sole := _sole(value))[0] in OBJECT_TAGS:
        return _lookup(sole[1], name)
    return found


def _elements(value: Any) -> list[Any]:
    """Any other value stands for an array of itself alone."""
    tag, inner = _sole(value)
    if tag in _ARRAY_TAGS and type(inner) is list:
        return inner
    return value if type(value) is list else [] if value is None else [value]


def _spelled(value: Any) -> str | None:
    value = untagged(value)
    if isinstance(value, int) and -(2**63) <= value < 2**63:
        return str(value).lower()
    return value if type(value) is str else None
