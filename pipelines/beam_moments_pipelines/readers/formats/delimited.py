"""CSV and its kin. Every value is text as written; Arrow is never left to infer a type."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.records.scanning import contains, find_byte
from beam_moments_pipelines.readers.blocks import TextFormat, count_breaks, last_line_start
from beam_moments_pipelines.readers.formats.cells import read_columns
from beam_moments_pipelines.readers.formats.directives import COMMENT, FIELDS_LINE
from beam_moments_pipelines.readers.formats.quoting import (
    Record,
    regular_quotes,
    split_records,
    unified,
)
from beam_moments_pipelines.readers.formats.shells import QUOTE, Shell
from beam_moments_pipelines.readers.rows import Fatal, Fault, Parsed, Rows

# A line under or around a header, such as ---,---.
RULE = rb"[ +|:]*+--[-+|:,;\t ]*+"
_NOT_A_ROW = re.compile(rb"(?<![^\r\n])(?:%b|\(\d+ rows?(?: affected)?\))(?![^\r\n])" % RULE)


@dataclass(frozen=True)
class Delimited(TextFormat):
    """The rows under a header.

    Rows have `width` fields. That differs from the header's count when only one of the two ends
    in a delimiter. `header_text` is the header as written, to notice it where files were joined.
    `written` is the delimiter in the file, for which `delimiter` may be a stand-in. With
    `comments`, lines that start with `#` are not rows. If `aligned`, spaces around a value are
    not part of it, and rules are not rows. `shell` is the layout of a table that is not delimited.
    """

    delimiter: bytes
    padded: bool
    header: tuple[bytes, ...]
    header_text: bytes
    width: int
    places: dict[str, int]
    written: bytes = b""
    comments: bool = False
    nulls: tuple[str, ...] = ("",)
    aligned: bool = False
    shell: Shell | None = None

    def prepared(self, data: bytes) -> bytes:
        """The same lines, with `delimiter` between the fields and the comments left blank."""
        if self.shell:
            return self.shell.as_delimited(data)
        if self.comments and b"#" in data:
            data = COMMENT.sub(b"", data)
        if self.aligned:
            data = _NOT_A_ROW.sub(b"", data)
        return unified(data, self.written)

    def complete(self, data: bytes) -> int:
        end = super().complete(data)
        if self.shell:
            # A header that is printed again is known by the rule after it.
            for _ in range(1 + bool(self.shell.types)):
                last = last_line_start(data, len(data[:end].rstrip(b"\r\n")))
                if self.shell.is_heading(data[last:end].rstrip(b"\r\n")):
                    end = last
            return end
        if (self.comments or len(self.written) > 1) and b'"' in data:
            # As `prepared`, but leaving every byte where it is.
            if self.comments:
                data = COMMENT.sub(lambda comment: b"#" * len(comment[0]), data)
            written = b"\t" if self.delimiter == b" " else self.written
            data = data.replace(written, self.delimiter * len(written))
        quotes = regular_quotes(data[:end], self.delimiter)
        if quotes is None:
            records = split_records(data[:end], self.delimiter, self.padded)
            return next((record.start for record in records if record.open), end)
        while (before := int(np.searchsorted(quotes, end))) % 2:
            end = last_line_start(data, int(quotes[before - 1]))
        return end

    def parse(self, data: bytes) -> Parsed:
        columns = self._parse_clean(self.prepared(data))
        if not columns:
            return self.parse_with_lines(data)
        return Parsed([Rows(self._as_written(columns), None)], self._other_fields(data))

    def _as_written(self, columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
        """Puts a long delimiter back where it stood inside quotes, and drops any padding."""
        if self.shell:
            columns = {r: pc.replace_substring(v, QUOTE, b'"') for r, v in columns.items()}
        if self.aligned:
            return {r: pc.replace_substring_regex(v, "^ +| +$", "") for r, v in columns.items()}
        if len(self.written) < 2 or self.delimiter == b" ":
            return columns
        return {
            role: pc.replace_substring(values, self.delimiter, self.written)
            for role, values in columns.items()
        }

    def _other_fields(self, data: bytes) -> list[Fault]:
        """The lines that show other columns than those by which the rows are read."""
        if self.shell:
            return [(at, Fatal(reason)) for at, reason in self.shell.surprises(data)]
        reason = Fatal("the columns change here; split the file at this line, and name both parts")
        return [
            (count_breaks(data[: line.start()]), reason)
            for line in (FIELDS_LINE.finditer(data) if self.comments and b"#" in data else ())
            if tuple(line[1].split()) != self.header
        ]

    def _parse_clean(self, data: bytes) -> dict[str, pa.Array] | None:
        """The quick reading, for a block on which it agrees with `parse_with_lines`."""
        if b'"' in data and (self.padded or (self.delimiter == b"\t" and _has_quoted_break(data))):
            return None
        if self.width > 1 and contains(data, self.header_text):
            return None
        surplus = range(len(self.header), self.width)
        table = read_columns(data, self.delimiter, self.width, {*self.places.values(), *surplus})
        if table is None or any(pc.not_equal(table[place], "").true_count for place in surplus):
            return None
        if self.width == 1 and pc.ascii_is_space(table[0]).true_count:
            return None
        columns = {role: table[place] for role, place in self.places.items()}
        if self.padded:
            return {role: pc.ascii_ltrim(values, " ") for role, values in columns.items()}
        return columns

    def parse_with_lines(self, data: bytes) -> Parsed:
        parsed = Parsed(faults=self._other_fields(data))
        data = self.prepared(data)
        lines: list[int] = []
        cells: dict[str, list[bytes]] = {role: [] for role in self.places}
        for record in split_records(data, self.delimiter, self.padded):
            if record.span > 1:
                parsed.spans[record.line] = record.span
            if self._is_filler(record, data):
                continue
            if reason := self._fault(record, data):
                extent = f" (quotes carry it over {record.span} lines)" * (record.span > 1)
                parsed.faults.append((record.line, reason + extent))
            elif record.fields:
                lines.append(record.line)
                for role, place in self.places.items():
                    cells[role].append(record.fields[place])
        columns = {role: pa.array(cells[role], pa.binary()) for role in cells}
        parsed.add_text(self._as_written(columns), lines)
        return parsed

    def _is_filler(self, record: Record, data: bytes) -> bool:
        """Whether this is a blank row, or the header again."""
        fields = record.fields
        if fields is None:
            return False
        if len(fields) == 1:
            return data[record.start : record.end].isspace()
        if len(fields) != self.width and not b"".join(fields).strip():
            return True
        return fields[0] == self.header[0] and (
            data[record.start : record.end].rstrip(b"\r\n") == self.header_text
        )

    def _fault(self, record: Record, data: bytes) -> str | None:
        if record.fields is None:
            return "a quoted field is not closed just before a delimiter or the end of the line"
        count = len(record.fields)
        least, most = sorted((self.width, len(self.header)))
        if not least <= count <= most or any(record.fields[least:]):
            return f"the row has {count} field{'s' * (count != 1)}, not {least}"
        if self.delimiter == b"\t" and record.span > 1 and self.width > 1:
            lines = data[record.start : record.end].splitlines()
            if all(line.count(b"\t") == self.width - 1 for line in lines):
                return "the row has stray quotes, as each of its lines looks like a whole row"
        return None


def _has_quoted_break(data: bytes) -> bool:
    codes, quotes = np.frombuffer(data, np.uint8), find_byte(data, ord('"'))
    breaks = np.flatnonzero((codes == ord("\n")) | (codes == ord("\r")))
    return bool((np.searchsorted(quotes, breaks) % 2).any())
