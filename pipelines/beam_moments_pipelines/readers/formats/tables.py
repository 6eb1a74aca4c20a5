"""Where a table's names come from: `--header`, a directive, a header row, or a comment."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers.formats import shells
from beam_moments_pipelines.readers.formats.delimited import Delimited
from beam_moments_pipelines.readers.formats.directives import (
    COMMENT,
    FIELDS_LINE,
    leading_comments,
)
from beam_moments_pipelines.readers.formats.header import (
    DELIMITERS,
    cells,
    find_header,
    has_numbers,
    heads_numbers,
    row_width,
)
from beam_moments_pipelines.readers.formats.quoting import Record, split_records, stand_in, unified
from beam_moments_pipelines.readers.options import SPACES, ReadOptions
from beam_moments_pipelines.readers.rows import folded, locate_columns, shown

_SPACES = SPACES.encode()
_SAMPLE_BYTES = 1 << 16


class Table(NamedTuple):
    """A table's format, where in the sample its rows begin, and what is doubtful about that."""

    format: Delimited
    start: int
    notes: tuple[str, ...] = ()


def find_table(
    sample: bytes, wanted: dict[str, str], options: ReadOptions, name: str | None
) -> Table:
    """The table that starts with `sample`. `name` is csv or tsv, if the file is called that."""
    given = options.delimiter.encode() if options.delimiter else None
    usual = b"\t" if name == "tsv" else b","
    choices = [given] if given else [usual, *DELIMITERS, b"::", _SPACES]
    if options.header and not FIELDS_LINE.match(options.header.encode()):
        return _under_names(sample, wanted, options.header.encode(), choices)
    comments = leading_comments(sample)
    if directive := FIELDS_LINE.search(comments.replace(b"\r", b"\n")):
        # Some writers put tabs between the values and spaces between the names.
        written = given or (b"\t" if b"\t" in directive[1] else _SPACES)
        table = _named(wanted, directive[1].split(), written)
        return Table(replace(table, comments=True, nulls=("", "-")), 0)
    printed = shells.find_shell(sample)
    if printed and given in (None, printed[0].bar or _SPACES):
        with suppress(UsageError):
            return _under_rule(sample, wanted, *printed)
    try:
        return _under_header(sample, wanted, given, usual)
    except UsageError:
        if printed and not given and shells.DELIMITER in printed[0].as_delimited(printed[0].header):
            # It fails again, and its error lists the right columns.
            return _under_rule(sample, wanted, *printed)
        if table_found := _behind_comment(sample, comments, wanted, choices):
            return table_found
        # Two words may be one value, such as a name, and a file called CSV has no cause to differ.
        is_one_column = not given and all(_width(sample, mark) < 2 for mark in DELIMITERS)
        if not is_one_column or _width(sample, _SPACES) < (3 if name else 2):
            raise
    spaced = _under_header(sample, wanted, _SPACES, usual)
    doubt = ("read as two columns with spaces between them",) * (spaced.format.width == 2)
    return spaced._replace(notes=spaced.notes + doubt)


def _under_rule(sample: bytes, wanted: dict[str, str], shell: shells.Shell, lines: int) -> Table:
    names = shell.as_delimited(shell.header).split(shells.DELIMITER)
    table = _named(wanted, names, shells.DELIMITER)
    return Table(replace(table, aligned=True, shell=shell), _after_lines(sample, lines))


def _under_header(
    sample: bytes, wanted: dict[str, str], written: bytes | None, usual: bytes
) -> Table:
    mark = written and stand_in(written)
    text = unified(sample, written) if written else sample
    table, start = find_header(text, wanted, mark, usual)
    below = _rows(text[start:], table.delimiter)
    notes = []
    if _is_data(table, below):
        notes.append(
            f"the first row, {shown(table.header_text.replace(table.delimiter, b' '))}, is taken "
            "for the header but looks like data; if so, name the columns with --header"
        )
    if written and text is not sample:
        start = _after_lines(sample, len(text[:start].splitlines()))
    return Table(replace(table, written=written or b""), start, tuple(notes))


def _is_data(table: Delimited, below: list[Record]) -> bool:
    """Whether a header looks like the rows below it. Years are usual names for columns."""
    names = [name.decode(errors="replace").strip() for name in table.header]
    rows = [row for row in map(cells, below) if len(row) == len(names) and row != names]
    item = names[place := next(iter(table.places.values()))]
    if len(names) > 1 and any(row[place] == item for row in rows):
        return True
    columns = zip(names, *rows, strict=True)
    numeric = [name for name, *values in columns if all(value[:1].isdigit() for value in values)]
    return all(name[:1].isdigit() for name in numeric) and any(
        name == item or not re.match(r"(19|20)\d\d$", name) for name in numeric
    )


def _under_names(
    sample: bytes, wanted: dict[str, str], header: bytes, choices: list[bytes]
) -> Table:
    """The names have commas between them, or else what the rows have."""
    splits = [(mark, cells(row)) for mark in (b",", *choices) for row in _rows(header, mark)[:1]]
    if not splits:
        raise UsageError(f"--header {shown(header)} has no name, or a quote that is not closed")
    needed = set(map(folded, wanted.values()))
    mark, names = max(splits, key=lambda s: (needed <= set(map(folded, s[1])), len(s[1]) > 1))
    # Rows of another width are rejected, but with the right reason if their delimiter is known.
    widths = {choice: _width(sample, choice) for choice in choices}
    # Of two that fit, a tab is the less likely to be part of a value.
    fitting = [c for c in sorted(choices, key=b"\t".__ne__) if widths[c] == len(names) > 1]
    others = [c for c in choices if widths[c] > 1 and c != _SPACES]
    written = (*fitting, *others, mark if mark in choices else choices[0])[0]
    table = _named(wanted, [name.encode() for name in names], written)
    start = len(leading_comments(sample))
    rows = _rows(sample[start:], written)
    table = replace(table, width=max(len(names), row_width(list(table.header), rows)))
    notes = []
    if rows and len(names) > 1 and all(_is_spaced(row) for row in rows[:10]):
        table = replace(table, padded=True)
    if rows and list(map(folded, cells(rows[0]))) == list(map(folded, names)):
        start += _after_lines(sample[start:], rows[0].line + rows[0].span)
    elif rows and heads_numbers(rows[0], rows[1:]):
        notes.append("the first row looks like a header, but --header makes it data")
    elif skipped := len(COMMENT.findall(sample[:start])):
        notes.append(f"the first {skipped} of its lines start with # and are taken for comments")
    return Table(table, start, tuple(notes))


def _is_spaced(row: Record) -> bool:
    return all(field.startswith(b" ") for field in (row.fields or [])[1:]) and len(cells(row)) > 1


def _behind_comment(
    sample: bytes, comments: bytes, wanted: dict[str, str], choices: list[bytes]
) -> Table | None:
    """A comment names the columns if it is laid out as the rows are, and no row does."""
    body = sample[len(comments) :]
    lines = [line.lstrip(b"# ") for line in reversed(comments.splitlines()[-100:])]
    fitting = []
    for mark in choices:
        rows = _rows(body, mark)
        if lines and (width := _width(body, mark)) > 1 and not heads_numbers(rows[0], rows[1:]):
            headers = (cells(row) for line in lines for row in _rows(line, mark))
            fitting += [(mark, names, rows[0]) for names in headers if len(names) == width]
    for mark, names, _ in fitting:
        with suppress(UsageError):
            table = _named(wanted, [name.encode() for name in names], mark)
            return Table(replace(table, comments=True), 0)
    if fitting and has_numbers(fitting[0][2]):
        locate_columns(wanted, fitting[0][1])
    return None


def _named(wanted: dict[str, str], names: list[bytes], written: bytes) -> Delimited:
    places = locate_columns(wanted, [name.decode(errors="replace") for name in names])
    mark = stand_in(written)
    return Delimited(mark, False, tuple(names), mark.join(names), len(names), places, written)


def _rows(sample: bytes, written: bytes) -> list[Record]:
    """The first rows that are not blank."""
    records = split_records(unified(sample[:_SAMPLE_BYTES], written), stand_in(written))
    return list(islice((record for record in records if any(cells(record))), 100))


def _width(sample: bytes, written: bytes) -> int:
    """The number of fields that most of the first rows have, or 0."""
    rows = _rows(COMMENT.sub(b"", sample[:_SAMPLE_BYTES]), written)
    widths = Counter(len(cells(row)) for row in rows)
    return next((width for width, count in widths.items() if 3 * count >= 2 * len(rows)), 0)


def _after_lines(sample: bytes, count: int) -> int:
    return sum(map(len, sample.splitlines(keepends=True)[:count]))
