"""Finding a table's delimiter and its header, under any title rows."""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers.formats.delimited import RULE, Delimited
from beam_moments_pipelines.readers.formats.quoting import Record, split_records
from beam_moments_pipelines.readers.rows import folded, locate_columns

DELIMITERS = (b",", b";", b"\t", b"|")
MAX_TITLE_ROWS = 100
_SEP_LINE = re.compile(rb'"?sep=([\t -!#-~])"?[,;\t]*(?:\r\n?|\n)', re.IGNORECASE)


class _Candidate(NamedTuple):
    """A header under one delimiter. The greatest `rank` is the best reading."""

    rank: tuple[bool, bool, float, int]
    delimiter: bytes
    record: Record
    below: list[Record]


def find_header(
    sample: bytes, wanted: dict[str, str], delimiter: bytes | None, usual: bytes = b","
) -> tuple[Delimited, int]:
    """The format of the table that starts with `sample`, and where its rows begin.

    `usual` is the delimiter that the file's name suggests, which settles ties.
    """
    declared = _SEP_LINE.match(sample)
    start = declared.end() if declared else 0
    sample = sample[start:]
    if delimiter:
        choices = [delimiter]
    elif declared:
        choices = [declared[1]]
    else:
        choices = [usual, *(mark for mark in DELIMITERS if mark != usual and mark in sample)]
    candidates = [found for mark in choices if (found := _candidate(sample, mark, wanted))]
    if not candidates:
        raise UsageError("no header row was found; check --input-format and --delimiter")
    _, mark, record, below = max(candidates, key=lambda candidate: candidate.rank)
    header = record.fields or []
    padded = (
        len(header) > 1
        and _is_padded(sample, record, mark, (b" ",))
        and all(_is_padded(sample, row, mark, (b" ", b'"')) for row in below[:10] if row.fields)
    )
    text = sample[record.start : record.end].rstrip(b"\r\n")
    try:
        places = locate_columns(wanted, cells(record))
    except UsageError as error:
        if any(_has_columns(row, wanted) and not has_numbers(row) for row in below[:10]):
            raise UsageError(
                f"{error} (if those are a title over the header, start its line with #)"
            ) from None
        if has_numbers(record) and len(header) > 1:
            raise UsageError(f"{error} (if that is data, name the columns with --header)") from None
        if len(header) > 1 or delimiter:
            raise
        raise UsageError(f"{error} (if that is several, pass --delimiter)") from None
    if padded:
        header = [name.lstrip(b" ") for name in header]
    width = max(row_width(header, below), max(places.values()) + 1)
    aligned = len(header) > 1 and mark != b" " and _is_aligned(sample, record, below[:10], mark)
    table = Delimited(mark, padded, tuple(header), text, width, places, aligned=aligned)
    return table, start + record.end


def _candidate(sample: bytes, delimiter: bytes, wanted: dict[str, str]) -> _Candidate | None:
    records = islice(split_records(sample, delimiter, delimiter != b" "), 3 * MAX_TITLE_ROWS)
    rows = [record for record in records if any(cells(record))]
    if not rows:
        return None
    needed = {folded(name) for name in wanted.values()}
    widths = [len(row.fields or ()) for row in rows]
    filled = [sum(map(bool, cells(row))) for row in rows]
    options = []
    first_full = None
    for at, row in enumerate(rows[: MAX_TITLE_ROWS + 1]):
        below = rows[at + 1 : at + 1 + MAX_TITLE_ROWS]
        width = row_width(row.fields or [], below)
        fit = widths[at + 1 : at + 1 + MAX_TITLE_ROWS].count(width) / len(below) if below else 0
        has_columns = _has_columns(row, wanted)
        # A data row that holds the wanted name as a value must not pass for the header.
        if first_full is not None:
            if not has_columns:
                continue
            is_titled = _is_title(rows[first_full], rows[at - 1], row)
            is_header = len(needed) > 1 or heads_numbers(row, below)
            if options[-1].rank[0]:
                # A row that has the columns too gives way only to the next, and on both signs.
                if not (is_titled and is_header and at == first_full + 1):
                    break
            elif not (is_titled or is_header):
                continue
        is_full = fit >= 0.5 and 2 * filled[at] > max(filled[at : at + 10])
        rank = (has_columns, width > 1 and (is_full or not below), fit if width > 1 else 0, width)
        if first_full is not None:
            options = [option for option in options if option.rank[:2] != rank[:2]]
        options.append(_Candidate(rank, delimiter, row, below))
        if is_full and has_columns and first_full is not None:
            break
        if is_full and first_full is None:
            first_full = at
    return max(options, key=lambda option: option.rank[:2])


def _has_columns(row: Record, wanted: dict[str, str]) -> bool:
    return bool(wanted) and set(map(folded, wanted.values())) <= set(map(folded, cells(row)))


def _is_title(upper: Record, above: Record, lower: Record) -> bool:
    """Whether `upper`, though as wide as the table, is a title over the header `lower`.

    `above` is the last row with text before `lower`.
    """
    if has_numbers(lower):
        return False
    names = cells(upper)
    is_set_apart = above.line + above.span < lower.line
    return (
        is_set_apart
        or names[0].startswith("#")
        or any(
            name[:1].isdigit() or name.endswith(":") or (len(names) == 1 and " " in name)
            for name in names
        )
    )


def heads_numbers(row: Record, below: list[Record]) -> bool:
    """Whether the row has only names, one of them over a column of numbers, dates or times."""
    names = cells(row)
    columns = zip(*(parts for parts in map(cells, below) if len(parts) == len(names)), strict=True)
    return not has_numbers(row) and any(
        name and any(column) and all(cell.lstrip("-")[:1].isdigit() for cell in column if cell)
        for name, column in zip(names, columns, strict=False)
    )


def has_numbers(row: Record) -> bool:
    return any(name[:1].isdigit() for name in cells(row))


def cells(record: Record) -> list[str]:
    """A row's fields as trimmed text, or none if a quote spoils it."""
    return [field.decode(errors="replace").strip() for field in record.fields or ()]


def row_width(header: list[bytes], rows: list[Record]) -> int:
    """The header's width, or the rows' if the two differ only by delimiters at the end."""
    widths = Counter(len(row.fields) for row in rows if row.fields)
    usual = max(widths, key=lambda width: (widths[width], width == len(header)), default=0)
    if usual in (0, len(header)) or any(name.strip() for name in header[usual:]):
        return len(header)
    fitting = (row.fields for row in rows if row.fields and len(row.fields) == usual)
    return len(header) if any(any(fields[len(header) :]) for fields in fitting) else usual


def _is_aligned(sample: bytes, header: Record, below: list[Record], delimiter: bytes) -> bool:
    """Whether a rule follows the header, or spaces put its delimiters over those of the rows."""
    lines = [sample[row.start : row.end].rstrip(b"\r\n") for row in (header, *below)]
    if len(lines) > 1 and re.fullmatch(RULE, lines[1]):
        return True
    rows = [line.decode(errors="replace").split(delimiter.decode()) for line in lines]
    widths = {tuple(map(len, row[:-1])) for row in rows if len(row) == len(rows[0])}
    cells = (cell for row in rows for cell in row[:-1] if cell.strip())
    is_padded = any(cell.endswith(" ") or cell.startswith("  ") for cell in cells)
    return len(widths) == 1 and is_padded and any(name != name.strip() for name in rows[0])


def _is_padded(sample: bytes, record: Record, delimiter: bytes, starts: tuple[bytes, ...]) -> bool:
    outside_quotes = b'"'.join(sample[record.start : record.end].split(b'"')[0::2])
    parts = outside_quotes.rstrip(b"\r\n" + delimiter).split(delimiter)
    return all(cell.startswith(starts) or not cell for cell in parts[1:])
