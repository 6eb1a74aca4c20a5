"""Lines that a regular expression takes apart: the usual logs, or the user's own `--pattern`.

Arrow matches with RE2, in time linear in the line whatever the pattern.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers.blocks import TextFormat, positions, split_lines
from beam_moments_pipelines.readers.formats import prefixes
from beam_moments_pipelines.readers.rows import (
    NOT_UTF8,
    Parsed,
    as_text,
    folded,
    locate_columns,
)

# A group's opening, with its name if it has one, or else something that may hide a bracket.
_TOKEN = re.compile(
    r"(?P<opening>\((?:\?P?<(?P<name>\w+)>|(?!\?)))"
    r"|\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*+\]"
)
_REQUEST = r"^(?P<method>[A-Za-z][A-Za-z_-]*) (?P<path>.+?)(?: HTTP/[\d.]+)?$"
_IN_REQUEST = ("method", "path")


@dataclass(frozen=True)
class Layout:
    """A line as a series of patterns with named groups.

    It must fit all the `parts`, but `extras` only as far as they are wanted, so that a line cut off
    inside its agent still counts for its address. Capturing is the slow part of matching and stops
    at the last part that is wanted, so what a part captures must not depend on those after it.
    """

    parts: tuple[str, ...]
    extras: tuple[str, ...] = ()
    end: str = r"(?:\s|$)"

    def fields(self) -> list[str]:
        """The names that can be asked for."""
        return _groups("".join(self.parts + self.extras).replace("?P<_request>", _REQUEST))

    def has(self, wanted: Iterable[str]) -> bool:
        return set(map(folded, wanted)) <= {"", *map(folded, self.fields())}

    def fits(self, lines: pa.Array, end: str | None = None) -> pa.Array:
        """Which of the lines are whole up to the extras."""
        return pc.match_substring_regex(lines, _capturing(self.parts, ()) + (end or self.end))

    def capture(self, lines: pa.Array, names: set[str]) -> tuple[dict[str, pa.Array], pa.Array]:
        """The named fields of lines that fit, and which of the lines end inside a wanted extra."""
        if is_split := "_request" in "".join(self.parts) and not names.isdisjoint(_IN_REQUEST):
            names = {*names, "_request"}
        found: dict[str, pa.Array] = {}
        cut = pa.repeat(False, len(lines))
        if parts := _up_to(self.parts, names):
            found |= _columns(pc.extract_regex(lines, _capturing(parts, names)))
        if extras := _up_to(self.extras, names):
            pattern = _capturing(self.parts, ()) + _capturing(extras, names) + self.end
            matches = pc.extract_regex(lines, pattern)
            cut = pc.and_not(matches.is_null(), self.fits(lines, r"\s*$"))
            found |= _columns(matches)
        if is_split:
            found |= _columns(pc.extract_regex(found["_request"], _REQUEST))
        return found, cut


def _quoted(name: str) -> str:
    return rf' "(?P<{name}>(?:[^"\\]|\\.)*)"'


_STATUS = r" (?P<status>\d{3}|-)"
_ACCESS = (r"(?P<time>[^\]]+)\]", _quoted("_request"), _STATUS, r" (?P<bytes>\d+|-)")
_COMBINED = (_quoted("referrer"), _quoted("agent"))
_BEFORE_TIME = r" \S+ \S+ \["
_VHOST = r"^(?:(?P<vhost>[\w.-]*[A-Za-z_][\w.-]*(?::\d+)?|[\d.]+:\d+) )?"
_ADDRESS = r"(?:[\w-]*[.:][\w.:%-]+|\[[\w.:%]+\](?::\d+)?)"
_HOST = rf"(?:{_ADDRESS}|\w[\w-]*)"
# The rest of a list. Before its first comma, a space might as well follow the server's address.
_FORWARDED = rf"(?: *, *[^\s,]+(?: {_HOST})*)+"
SYSLOG = tuple(
    Layout((f"^{prefix}", "(?P<message>.*)"), end="")
    for prefix in (prefixes.BSD_SYSLOG, prefixes.IETF_SYSLOG)
)
# A line is read by the first of these that fits it and has the wanted fields.
LAYOUTS = (
    # The common and combined formats.
    Layout((r"^[ \t]*(?P<ip>[!#-+\--~]+)", _BEFORE_TIME + _ACCESS[0], *_ACCESS[1:]), _COMBINED),
    # The same behind a virtual host, or with a forwarded-for list, whose first is the client.
    *(
        Layout((_VHOST + client + _BEFORE_TIME, *_ACCESS), _COMBINED)
        for client in (
            rf"(?P<ip>{_ADDRESS}|unknown)(?:{_FORWARDED})?",
            rf"(?P<ip>[\w-]+){_FORWARDED}",
            rf'"(?P<ip>{_HOST})(?:[, ][^"]*)?"(?: {_HOST})?',
            # No proxy came before, so the address after the list is the client's.
            rf'"-?" (?P<ip>{_HOST})',
        )
    ),
    # Amazon's application and classic load balancers.
    Layout(
        (
            rf"^(?:[a-z0-9]+ )?(?P<time>{prefixes.ISO_TIME}) \S+ (?P<ip>\S+):\d+ ",
            rf"\S+ \S+ \S+ \S+{_STATUS}",
            r" \S+ \d+ (?P<bytes>\d+)",
            _quoted("_request"),
        ),
        (_quoted("agent"),),
    ),
    # HAProxy's HTTP log.
    Layout(
        (
            r"^(?P<ip>\S+):\d+ \[(?P<time>[^\]]+)\]",
            r" \S+ \S+ \S+ (?P<status>\d{3}|-1) \+?(?P<bytes>\d+)",
            r' [^"]*' + _quoted("_request"),
        )
    ),
    *SYSLOG,
)


@dataclass(frozen=True)
class Log(TextFormat):
    """Every field is text as logged, `-` and escapes included."""

    fields: dict[str, str]
    layouts: tuple[Layout, ...]
    is_users: bool = False

    def parse(self, data: bytes) -> Parsed:
        parsed = Parsed()
        lines = split_lines(data)
        if self.is_users:
            # Over bytes, a dot or a class would match a part of a character.
            lines, invalid = as_text(lines)
            parsed.faults += [(line, NOT_UTF8) for line in invalid]
            lines = lines.fill_null("")
            filled = pc.not_equal(pc.utf8_trim_whitespace(lines), "")
            lines, numbers = self._take(lines.filter(filled), positions(filled), parsed)
            reason = "the line does not fit --pattern"
        else:
            lines, numbers = self._take(lines, np.arange(len(lines)), parsed)
            if len(lines):
                inner = prefixes.unwrapped(b"\n".join([*lines.to_pylist(), b""]), ())
                lines, numbers = self._take(split_lines(inner), numbers, parsed)
            reason = "the line is in no known log format with these fields; --pattern describes one"
        parsed.faults += [(n, reason) for n in numbers[positions(_has_text(lines))]]
        return parsed

    def _take(
        self, lines: pa.Array, numbers: pa.Array, parsed: Parsed
    ) -> tuple[pa.Array, pa.Array]:
        """Adds the rows that fit a layout, and returns the other lines with their numbers."""
        for layout in self.layouts:
            fits = layout.fits(lines)
            if not fits.false_count:
                self._add(layout, lines, numbers, parsed)
                return lines[:0], numbers[:0]
            if fits.true_count:
                self._add(layout, lines.filter(fits), numbers[positions(fits)], parsed)
                rest = pc.invert(fits)
                lines, numbers = lines.filter(rest), numbers[positions(rest)]
        return lines, numbers

    def _add(self, layout: Layout, lines: pa.Array, numbers: pa.Array, parsed: Parsed) -> None:
        found, cut = layout.capture(lines, set(self.fields.values()))
        columns = {role: found[name] for role, name in self.fields.items()}
        if cut.true_count:
            reason = (
                f"the {'agent' if 'agent' in found else 'referrer'} is cut off or not in quotes"
            )
            parsed.faults += [(line, reason) for line in numbers[positions(cut)]]
            whole = pc.invert(cut)
            columns = {role: values.filter(whole) for role, values in columns.items()}
            numbers = numbers[positions(whole)]
        if self.fields.get("weight") == "bytes" and not self.is_users:
            # A response without a body is logged as a dash.
            columns["weight"] = pc.replace_substring(columns["weight"], "-", "")
        if len(numbers):
            parsed.add_text(columns, numbers)


def known_log(wanted: dict[str, str], seen: Iterable[Layout] = ()) -> Log:
    """The reader of every layout with the wanted fields. An error lists those of the `seen`."""
    lacking = []
    for layout in seen:
        if layout.has(wanted.values()):
            break
        lacking.append(layout)
    else:
        layout = next(chain(lacking, (one for one in LAYOUTS if one.has(wanted.values())), LAYOUTS))
    fields = _spelled(wanted, layout)
    return Log(fields, tuple(layout for layout in LAYOUTS if layout.has(fields.values())))


def users_log(wanted: dict[str, str], pattern: str) -> Log:
    """The reader of lines in which `pattern` is found."""
    layout = Layout((pattern,), end="")
    names = layout.fields()
    if not names or len(set(names)) < len(names):
        raise UsageError(
            f"--pattern {pattern!r} needs a group with a name of its own for each column, "
            "as in 'user=(?P<user>\\S+)'"
        )
    try:
        pc.extract_regex(pa.array([""]), _capturing(layout.parts, names))
    except pa.ArrowInvalid as error:
        raise UsageError(
            f"--pattern {pattern!r}: {error}; the syntax is RE2's, without look-around or "
            "back-references"
        ) from None
    return Log(_spelled(wanted, layout), (layout,), is_users=True)


def _spelled(wanted: dict[str, str], layout: Layout) -> dict[str, str]:
    names = layout.fields()
    return {role: names[at] for role, at in locate_columns(wanted, names).items()}


@cache
def _groups(pattern: str) -> list[str]:
    return [token["name"] for token in _TOKEN.finditer(pattern) if token["name"]]


def _up_to(parts: tuple[str, ...], names: set[str]) -> tuple[str, ...]:
    """The parts as far as the last that has one of the names."""
    return parts[: max((n for n, p in enumerate(parts, 1) if names & set(_groups(p))), default=0)]


def _capturing(parts: tuple[str, ...], names: Collection[str]) -> str:
    """The pattern in which only these groups capture. Arrow takes none without a name."""

    def rewritten(token: re.Match[str]) -> str:
        if not token["opening"]:
            return token[0]
        return f"(?P<{token['name']}>" if token["name"] in names else "(?:"

    return _TOKEN.sub(rewritten, "".join(parts))


def _columns(matches: pa.StructArray) -> dict[str, pa.Array]:
    return dict(zip((group.name for group in matches.type), matches.flatten(), strict=True))


def _has_text(lines: pa.Array) -> pa.Array:
    return pc.match_substring_regex(lines, r"\S")
