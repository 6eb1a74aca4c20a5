"""What the name of a field means.

- `user.id` is the key "user.id" or, failing that, the field `id` of `user`.
- `data[].id` gives a row for each element of `data`, with the outer fields beside it. An array that
  is empty or absent gives one row, without a value.
- `params[key=page].value` is the `value` of the first element whose `key` is `page`.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

_BRACKETS = re.compile(r"\[(?:([^\[\]=]+)=([^\]]*))?\](?:\.|(?=\[)|\Z)")


class PathError(ValueError):
    """Paths that cannot be columns of the same rows."""


class Step(NamedTuple):
    """To the field `name`, if there is one, and then to the element whose `key` is `value`."""

    name: str
    key: str = ""
    value: str = ""


Route = tuple[Step, ...]


class Leaf(NamedTuple):
    """A column: how many arrays deep it lies, and the way from there.

    `whole` is its path if that has brackets, since a key may have them too.
    """

    depth: int
    route: Route
    whole: str


class Selection(NamedTuple):
    """The way to each array from an element of the one before, and the columns."""

    arrays: tuple[Route, ...]
    leaves: tuple[Leaf, ...]


def has_brackets(path: str) -> bool:
    return bool(_BRACKETS.search(path))


def without_picks(path: str) -> str:
    """The path with `[]` for each `[key=value]`, as lists of fields have it."""
    return _BRACKETS.sub(lambda found: "[]" + found[0].rpartition("]")[2], path)


def with_picks(listed: str, path: str) -> str:
    """The inverse of `without_picks`: a field as it is `listed`, with the picks of `path`."""
    picks = (found[0] for found in _BRACKETS.finditer(path))
    return _BRACKETS.sub(lambda found: next(picks, found[0]), listed)


def pick_keys(path: str) -> list[str]:
    """The field that each `[key=value]` goes by, as lists of fields have it."""
    picks = (found for found in _BRACKETS.finditer(path) if found[1])
    return [f"{without_picks(path[: pick.start()])}[].{pick[1]}" for pick in picks]


def select(paths: Sequence[str]) -> Selection:
    """Raises `PathError` unless the arrays that give rows lie one inside another."""
    routes = {path: _routes(path) for path in paths}
    deepest = max(routes, key=lambda path: len(routes[path]), default="")
    arrays = routes[deepest][:-1] if routes else ()
    for path, (*own, _) in routes.items():
        if tuple(own) != arrays[: len(own)]:
            raise PathError(
                f"{deepest!r} and {path!r} each give a row for every element of another array; "
                "keep one, or pick a single element with [key=value]"
            )
    leaves = (Leaf(len(routes[p]) - 1, routes[p][-1], p * has_brackets(p)) for p in paths)
    return Selection(arrays, tuple(leaves))


def _routes(path: str) -> tuple[Route, ...]:
    """The ways between a path's `[]`."""
    routes: list[Route] = [()]
    start = 0
    for found in _BRACKETS.finditer(path):
        routes[-1] += (Step(path[start : found.start()], *found.groups("")),)
        routes += [()] * (not found[1])
        start = found.end()
    routes[-1] += (Step(path[start:]),) * (start < len(path))
    return tuple(routes)
