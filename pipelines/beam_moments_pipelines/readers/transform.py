"""The Beam transform that reads files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta, timezone
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics

from beam_moments_pipelines.readers.events import events_of_columns
from beam_moments_pipelines.readers.options import ReadOptions
from beam_moments_pipelines.readers.plan import make_plan
from beam_moments_pipelines.readers.rows import Reject
from beam_moments_pipelines.readers.source import SAMPLE_BYTES, Piece, Source
from beam_moments_pipelines.readers.times.column import Clock

METRICS_NAMESPACE = "beam_moments_pipelines"
_watchers: list[Callable[[int, int], None]] = []


@contextmanager
def watch_progress(callback: Callable[[int, int], None]) -> Iterator[None]:
    """Calls `callback(rows, stored_bytes)` after each step that this process's workers read."""
    _watchers.append(callback)
    try:
        yield
    finally:
        _watchers.remove(callback)


class Tally(NamedTuple):
    """How reading one piece of a file went. `first` is the line and reason of its first reject.

    `matched` has each `COL!=VALUE` of `where` that left a row out.
    """

    file: str
    readable: int
    rejected: int
    first: tuple[int, str] | None
    notes: list[str]
    matched: Sequence[str] = ()


class ReadEvents(beam.PTransform):
    """Reads files into `(batches, rejects)`.

    A batch is a `pyarrow.RecordBatch` with nulls only if `options.keep_missing` asks for them.
    It has the column `item` and, where the options name them, `key`, `time` (microseconds, UTC) and
    `weight` (int64). The types of `item` and `key` may differ between batches. Every other row is a
    `Reject`, or has a missing value.
    The counters `rows`, `rejected` and `missing` in `METRICS_NAMESPACE` count the three kinds,
    and `excluded` the rows that `options.where` leaves out.

    Construction inspects the files, and raises `UsageError` for a wrong file or column. `notes`
    then has what it assumed, for showing to the user, `paths` the files that will be read, and
    `total_bytes` their stored size. Once it is applied, `tallies` is a collection of `Tally`.
    """

    def __init__(self, patterns: str | Sequence[str], options: ReadOptions) -> None:
        super().__init__()
        self._options = options
        self._inputs, self.notes, self._matched = make_plan(
            [patterns] if isinstance(patterns, str) else patterns, options
        )
        # A runner that deals out all work at the start gains nothing from more pieces of a file
        # than it has workers. And with few, most windows of a log are in one, and need no merge.
        self._workers: int | None = None
        self.paths = [source.file.path for source, _ in self._inputs]
        self.total_bytes = sum(source.file.size for source, _ in self._inputs)

    def assumes_zone(self) -> bool:
        """Whether the first times have no zone of their own, so that `options.timezone` decides."""
        source, clock = self._inputs[0]
        columns = next(source.columns(SAMPLE_BYTES), None)
        if columns is None or "time" not in columns:
            return False
        usual, shifted = (
            [batch["time"] for batch in events_of_columns(columns, self._options, each).batches]
            for each in (clock, replace(clock, zone=timezone(timedelta(minutes=1))))
        )
        return usual != shifted

    def expand(self, root: beam.pvalue.PBegin) -> Any:
        # Only descriptions of work are shuffled. The data stays on the worker that reads it.
        read = (
            root
            | "Files" >> beam.Create(self._inputs).with_output_types(Any)
            | "Split" >> beam.FlatMap(_split, self._workers).with_output_types(Any)
            | "Spread" >> beam.Reshuffle()
            | "Read"
            >> beam.ParDo(_ReadPiece(self._options, self._matched)).with_outputs(
                "rejects", "tallies", main="batches"
            )
        )
        read.batches.element_type = pa.RecordBatch
        read.rejects.element_type = Reject
        self.tallies = read.tallies
        return read.batches, read.rejects


def _split(planned: tuple[Source, Clock], most: int | None) -> Iterator[Any]:
    source, clock = planned
    for piece in source.split(most):
        yield source, piece, clock


class _ReadPiece(beam.DoFn):
    def __init__(self, options: ReadOptions, matched: set[str]) -> None:
        self._matched = matched
        self._options = options
        self._rows = Metrics.counter(METRICS_NAMESPACE, "rows")
        self._missing = Metrics.counter(METRICS_NAMESPACE, "missing")
        self._rejected = Metrics.counter(METRICS_NAMESPACE, "rejected")
        self._excluded = Metrics.counter(METRICS_NAMESPACE, "excluded")

    def process(self, work: Any) -> Iterator[Any]:
        source: Source
        piece: Piece
        source, piece, clock = work
        readable = rejected = 0
        first, notes, matched = None, [], set(self._matched)
        for chunk in source.read(piece, self._options, clock):
            batches, rejects, missing, size, excluded, *_ = chunk
            rows = sum(map(len, batches))
            self._rows.inc(rows)
            self._missing.inc(missing)
            self._rejected.inc(len(rejects))
            if excluded:
                self._excluded.inc(excluded)
            yield from batches
            for reject in rejects:
                yield beam.pvalue.TaggedOutput("rejects", reject)
            _report(rows + missing + excluded + len(rejects), size)
            readable += rows + missing + excluded
            rejected += len(rejects)
            first = first or next(((reject.line, reject.reason) for reject in rejects), None)
            notes += chunk.notes
            matched.update(chunk.matched)
        tally = Tally(source.file.name, readable, rejected, first, notes, sorted(matched))
        yield beam.pvalue.TaggedOutput("tallies", tally)


def _report(rows: int, size: int) -> None:
    for watcher in _watchers:
        watcher(rows, size)
