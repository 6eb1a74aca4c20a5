"""A table as an SQL shell prints it: a header, a rule under it, padded values and no quoting.

Its lines are rewritten as delimited text, one for one, so that line numbers hold.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from unicodedata import east_asian_width

import numpy as np

# Stand-ins for what sets the values apart, and for a quote, which here is an ordinary character.
DELIMITER, QUOTE = b"\x1f", b"\x1e"
_BOX_BAR = "│".encode()
_BORDER = rb"(?=[-+|:]*--)[-+|:]+|(?:\xe2\x94[\x80\x8c\x90\x94\x98\x9c\xa4\xac\xb4\xbc]){3,}"
_RULE = _BORDER + rb"|(?=[-+|: ]*--)[-+|: ]+"
_COUNT = (
    rb"\(\d+ rows?(?: affected)?\)| *\d+ (?:rows?|record\(s\)) (?:selected\.|in set\b.*)"
    rb"|%b +\d+ rows?(?: +\d+ columns?)? +%b" % (_BOX_BAR, _BOX_BAR)
)
_MAX_TITLE_ROWS = 100
# What one character takes of a column's width, which shells count in three ways.
_MEASURES: tuple[Callable[[str], int], ...] = (
    len,
    lambda letter: 1 + (east_asian_width(letter) in "WF"),
    lambda letter: len(letter.encode(errors="surrogateescape")),
)


@dataclass(frozen=True)
class Shell:
    """`bar` stands between the columns. Without one, they start where the rule's runs do.

    `types` is the line that DuckDB has between the header and the rule.
    """

    header: bytes
    rule: bytes
    bar: bytes
    types: bytes = b""

    def is_heading(self, line: bytes) -> bool:
        """Whether only the lines after this one can tell it from a row."""
        return any(re.fullmatch(self._like(own), line) for own in (self.header, self.types) if own)

    def _like(self, line: bytes) -> bytes:
        """A pattern for the line in another printing, whose bars may stand elsewhere."""
        if not self.bar:
            return re.escape(line)
        cells = (re.escape(cell.strip(b" ")) for cell in line.split(self.bar))
        padded = rb" *+%b *+" % (rb" *+%b *+" % re.escape(self.bar)).join(cells)
        return re.sub(rb"(\\-){3,}", b"-{3,}", padded)

    def as_delimited(self, data: bytes) -> bytes:
        """The rows, with blank lines for the rest. One that cannot be cut is left as one field."""
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        after = self._like(self.rule) + (b"|" + _BORDER if self.bar else b"")
        others = [after, _COUNT, b" +"]
        for line in filter(None, (self.types, self.header)):
            others.append(rb"%b(?=\n(?:%b)$)" % (self._like(line), after))
            after = others[-1]
        data = re.sub(rb"(?m)^(?:%b)$" % b"|".join(others), b"", data).replace(b'"', QUOTE)
        if self.bar:
            return data.replace(self.bar, DELIMITER)
        starts = [run.start() for run in re.finditer(b"-+", self.rule)][1:]
        return _cut_all(data, starts) if starts else data

    def surprises(self, data: bytes) -> Iterator[tuple[int, str]]:
        """The lines after which rows would be misread, each with the reason."""
        is_psql = self.header.startswith(b" ") and re.fullmatch(rb"-+(\+-+)*", self.rule)
        is_suspect = (is_psql and b"+" in data) or (not self.bar and b"---" in data)
        for at, line in enumerate(data.splitlines() if is_suspect else ()):
            if not self.bar and line != self.rule and re.fullmatch(rb"[- ]*---[- ]*", line):
                yield at, "another table starts here; split the file, and name both parts"
            # psql puts a plus where a value's last space would be.
            is_full = line.endswith(b"+") and len(line.decode(errors="replace")) == len(self.rule)
            if is_psql and (is_full or (self.bar and b"+|" in line)):
                yield at, "a value goes on in the next line; export the rows as CSV"


def find_shell(sample: bytes) -> tuple[Shell, int] | None:
    """The first table in `sample` that has a rule under its header, and the lines up to that."""
    lines = sample[: 1 << 16].splitlines()[: _MAX_TITLE_ROWS + 3]
    is_rule = [bool(re.fullmatch(_RULE, line)) for line in lines]
    for at in range(1, len(lines)):
        if is_rule[at] and lines[at - 1].strip() and not is_rule[at - 1]:
            # DuckDB's box has the types under the names.
            has_types = at > 2 and is_rule[at - 3] and lines[at - 2].startswith(_BOX_BAR)
            header, rule = lines[at - 1 - has_types], lines[at]
            if bar := next((bar for bar in (_BOX_BAR, b"|") if bar in header), b""):
                return Shell(header, rule, bar, lines[at - 1] * has_types), at + 1
            # A border under a title is no table's rule, and neither is a short value.
            width = len(header.rstrip().decode(errors="replace"))
            if not rule.strip(b"- ") and len(rule) >= width:
                return Shell(header, rule, b""), at + 1
    return None


def _cut_all(data: bytes, starts: list[int]) -> bytes:
    """In a full line of ASCII, the delimiters only take the places of spaces."""
    codes = np.frombuffer(data + b"\n", np.uint8).copy()
    ends = np.flatnonzero(codes == ord("\n"))
    gaps = np.append(0, ends[:-1] + 1)[:, None] + starts - 1
    is_usual = (gaps[:, -1] < ends) & (codes.take(gaps, mode="clip") == ord(" ")).all(axis=1)
    is_usual[np.searchsorted(ends, np.flatnonzero(codes > 127))] = False
    codes[gaps[is_usual]] = ord(DELIMITER)
    lines = codes[:-1].tobytes().split(b"\n")
    for at in np.flatnonzero(~is_usual).tolist():
        lines[at] = lines[at] and _cut(lines[at], starts)
    return b"\n".join(lines)


def _cut(line: bytes, starts: list[int]) -> bytes:
    """A space must come before each column, and all ways of counting that fit must agree."""
    text = line.decode(errors="surrogateescape").ljust(max(starts, default=0))
    readings = [starts]
    if not line.isascii():
        ends = (list(accumulate(map(measure, text))) for measure in _MEASURES)
        readings = [[bisect_right(own, start) for start in starts] for own in ends]
    found = {
        tuple(text[start:end].strip(" ") for start, end in pairwise([0, *cuts, None]))
        for cuts in readings
        if all(text[cut - 1] == " " for cut in cuts)
    }
    return (
        DELIMITER.decode().join(*found).encode(errors="surrogateescape")
        if len(found) == 1
        else line
    )
