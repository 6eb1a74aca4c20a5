"""One input whose layout is known: cutting it into pieces, and reading a piece."""

import io
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from itertools import accumulate, islice
from typing import NamedTuple

import pyarrow as pa

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers import blocks
from beam_moments_pipelines.readers.blocks import Fields
from beam_moments_pipelines.readers.decoding import UTF8, Readable, Utf8Stream
from beam_moments_pipelines.readers.events import Events, events_of_rows, events_of_text
from beam_moments_pipelines.readers.files import File, open_file
from beam_moments_pipelines.readers.formats import footers
from beam_moments_pipelines.readers.formats.delimited import Delimited
from beam_moments_pipelines.readers.formats.typed import Typed
from beam_moments_pipelines.readers.options import ReadOptions
from beam_moments_pipelines.readers.rows import Fatal, Parsed, Reject, Rows, with_constants
from beam_moments_pipelines.readers.times.column import Clock

# Enough to hide the cost of opening the file again, and few enough to share out evenly.
PIECE_BYTES = 16 << 20
PIECE_ROWS = 1 << 23
SAMPLE_BYTES = 1 << 16


class Piece(NamedTuple):
    """Bytes of text or row groups of Parquet, from `start` to `stop` or else to the end.

    `line` is the number of its first line or row, and `size` its share of the stored bytes.
    """

    start: int
    stop: int | None
    line: int
    size: int
    rows: int | None = None


class Chunk(NamedTuple):
    """One step of reading, which took about `size` stored bytes."""

    batches: list[pa.RecordBatch]
    rejects: list[Reject]
    missing: int
    size: int
    excluded: int
    notes: tuple[str, ...] = ()
    matched: Collection[str] = ()


@dataclass(frozen=True)
class _Source:
    """`constants` are the columns, by role, that the file's folders give to all its rows."""

    file: File
    _: KW_ONLY
    constants: dict[str, str | None] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class TextSource(_Source):
    """A text file. Its records start `start` bytes into its UTF-8 form, on line `line`.

    `length` is that of a short table which something else follows.
    """

    format: blocks.TextFormat
    encoding: str
    compressed: bool
    start: int = 0
    line: int = 1
    length: int | None = None

    def whole(self) -> Piece:
        """The piece that is all of the file."""
        return Piece(self.start, None, self.line, self.file.size)

    def split(self, most: int | None = None) -> Iterator[Piece]:
        """Pieces that start at a record and know their line: no more than `most`, if it is given.

        No offset shows by itself whether it is inside quotes, or on which line. So this makes one
        pass, as far as the last piece, that finds where records end but parses none.
        """
        seekable = self.encoding == UTF8 and not self.compressed and self.format.splittable
        least = max(PIECE_BYTES, -(-self.file.size // most) if most else 0)
        start = stop = self.start
        line = self.line
        if seekable and self.file.size > least:
            for block, _ in self.blocks(self.whole(), blocks.BLOCK_BYTES // 4):
                if stop - start >= least:
                    yield Piece(start, stop, line, stop - start)
                    start, line = stop, block.lines[0]
                    if self.file.size - start <= least:
                        break
                stop += len(block.data)
        yield Piece(start, None, line, self.file.size - (start if start > self.start else 0))

    def blocks(self, piece: Piece, size: int) -> Iterator[tuple[blocks.Block, int]]:
        """The piece's blocks, each with the number of stored bytes that were read for it."""
        with open_file(self.file) as (contents, stored), naming(self.file):
            limit = None if piece.stop is None else piece.stop - piece.start
            stream: Readable = Utf8Stream(contents, self.encoding, limit)
            pending = b""
            position = piece.start if piece.start > self.start else 0
            if self.encoding == UTF8 and not self.compressed:
                contents.seek(piece.start)
            else:
                while len(pending) < piece.start and (more := stream.read(piece.start)):
                    pending += more
                pending = pending[piece.start :]
            if self.length:
                while len(pending) < self.length and (more := stream.read(self.length)):
                    pending += more
                stream, pending = io.BytesIO(pending[: self.length]), b""
            for block in self.format.blocks(stream, piece.line, size, pending):
                yield block, stored.tell() - position
                position = stored.tell()

    def columns(self, size: int) -> Iterator[dict[str, pa.Array]]:
        """The raw columns of the whole file."""
        for block, _ in self.blocks(self.whole(), size):
            for rows in self.format.parse(blocks.without_marks(block.data)).rows:
                yield with_constants(rows.columns, self.constants)

    def first_fields(self) -> Fields:
        """As `NamedFields.field_names`, of the first records that have any."""
        assert isinstance(self.format, blocks.NamedFields)
        for block, _ in islice(self.blocks(self.whole(), SAMPLE_BYTES), 16):
            if names := self.format.field_names(blocks.without_marks(block.data)):
                return names
        return {}

    def read(self, piece: Piece, options: ReadOptions, clock: Clock) -> Iterator[Chunk]:
        """The piece's events and rejects."""
        table = self.format if isinstance(self.format, Delimited) else None
        tail = b""
        for block, size in self.blocks(piece, blocks.BLOCK_BYTES):
            events = events_of_text(block.data, self.format, options, clock, self.constants)
            lines = block.data.splitlines(keepends=True) if events.faults else []
            rejects = []
            for at, reason in events.faults:
                raw = b"".join(lines[at : at + events.spans.get(at, 1)]).rstrip(b"\r\n")
                text = raw.decode(errors="backslashreplace")
                rejects.append(Reject(self.file.name, block.lines[at], reason, text))
            rejects = _tolerated(rejects, options, "line")
            notes = []
            # Only a block with fewer events than lines can have a blank row.
            has_gaps = sum(map(len, events.batches)) + events.excluded < len(block.lines) - 1
            if table and has_gaps and (end := footers.find_end(table, block.data, False)):
                line = block.lines[blocks.count_breaks(block.data[: end[0]])]
                notes.append(f"{end[1]} seems to follow line {line}, but is counted; cut it off")
            tail = (tail + block.data[-footers.NEAR_BYTES :])[-footers.NEAR_BYTES :]
            yield _chunk(events, rejects, size, notes)
        # The first row was looked at with the header.
        upwards = tail.splitlines()[:0:-1] if piece.stop is None else []
        if table and (last := tuple(footers.odd_rows(table, upwards, options))):
            yield Chunk([], [], 0, 0, 0, last)


@dataclass(frozen=True)
class TypedSource(_Source):
    """A file with a schema. Its lines are its rows."""

    format: Typed

    def split(self, most: int | None = None) -> Iterator[Piece]:
        """Runs of row groups, no more than `most` if it is given, or else the whole file."""
        with open_file(self.file) as (contents, _):
            groups = self.format.row_groups(contents)
        if groups is None:
            yield Piece(0, None, 1, self.file.size)
            return
        firsts = [0, *accumulate(rows for rows, _ in groups)]
        start = size = 0
        for stop, (_, group_size) in enumerate(groups, 1):
            size += group_size
            rows = firsts[stop] - firsts[start]
            is_long = size >= 4 * PIECE_BYTES or rows >= PIECE_ROWS
            if rows and (
                stop == len(groups) or (is_long and (not most or rows * most >= firsts[-1]))
            ):
                share = self.file.size * rows // firsts[-1]
                yield Piece(start, stop, firsts[start] + 1, share, rows)
                start, size = stop, 0

    def _records(self, piece: Piece) -> Iterator[tuple[list[Rows], int, int]]:
        """As `Typed.read`, and about how many stored bytes each step took."""
        groups = None if piece.stop is None else range(piece.start, piece.stop)
        position = 0
        with open_file(self.file) as (contents, stored), naming(self.file):
            for rows, count in self.format.read(contents, groups):
                step = max(0, stored.tell() - position)
                yield rows, count, piece.size * count // piece.rows if piece.rows else step
                position += step

    def columns(self, size: int) -> Iterator[dict[str, pa.Array]]:
        """The raw columns of the whole file, in batches whose size the file decides."""
        for piece in self.split():
            for rows, _, _ in self._records(piece):
                yield from (with_constants(columns, self.constants) for columns, _ in rows)

    def read(self, piece: Piece, options: ReadOptions, clock: Clock) -> Iterator[Chunk]:
        """The piece's events and rejects."""
        line = piece.line
        for rows, count, size in self._records(piece):
            events = events_of_rows(Parsed(rows), options, clock, self.constants)
            rejects = [
                Reject(self.file.name, line + at, reason, self._shown(rows, at))
                for at, reason in events.faults
            ]
            yield _chunk(events, _tolerated(rejects, options, "row"), size)
            line += count

    def _shown(self, rows: list[Rows], line: int) -> str:
        cells = []
        for columns, lines in rows:
            assert lines is not None
            for row in range(bisect_left(lines, line), bisect_right(lines, line)):
                for role, values in columns.items():
                    cell = values[row : row + 1]
                    # Python's own date types overflow on the very values that get rejected.
                    cell = cell.cast(pa.string()) if pa.types.is_temporal(cell.type) else cell
                    cells.append(f"{self.format.paths[role]}={cell[0]}")
        return ", ".join(cells)


Source = TextSource | TypedSource


def _chunk(events: Events, rejects: list[Reject], size: int, notes: Iterable[str] = ()) -> Chunk:
    counts = (events.missing, size, events.excluded)
    return Chunk(events.batches, rejects, *counts, tuple(notes), events.matched)


@contextmanager
def naming(file: File) -> Iterator[None]:
    """Puts the file's name before any `UsageError` that lacks it."""
    try:
        yield
    except UsageError as error:
        if str(error).startswith((f"{file.name}: ", f"cannot read {file.name}: ")):
            raise
        raise UsageError(f"{file.name}: {error}") from None


def _tolerated(rejects: list[Reject], options: ReadOptions, unit: str) -> list[Reject]:
    for reject in rejects:
        if options.strict or isinstance(reject.reason, Fatal):
            raise UsageError(f"{reject.file}: {unit} {reject.line}: {reject.reason}")
    return rejects
