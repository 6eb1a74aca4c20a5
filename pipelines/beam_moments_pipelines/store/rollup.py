"""The pipeline behind `merge`: stored sketches in, one `Result` for each longer window out."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

import beam_moments as bm
from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.result import Result
from beam_moments_pipelines.store import sketch_file
from beam_moments_pipelines.store.catalog import Catalog, StoredFile, opened
from beam_moments_pipelines.store.sketch_file import Record

# The window's start and end and the key, as JSON, because Beam groups by encoded bytes.
_Row = str


class RollUp(beam.PTransform):
    """Merges a catalog's sketches into windows of ``window`` seconds, or else into one total.

    Raises:
        UsageError: If a stored window does not lie within one of the new ones.
    """

    def __init__(
        self, catalog: Catalog, window: float | None = None, drop_key: bool = False
    ) -> None:
        super().__init__()
        by_keying = {file.header.keyed: file.path for file in catalog.files}
        if len(by_keying) > 1 and not drop_key:
            raise UsageError(
                f"{by_keying[True]} was saved with --key and {by_keying[False]} without; "
                "add --drop-key to merge them"
            )
        self._drop_key = drop_key
        self._work = [
            (_target(group[0], window), group[0].header.accumulating, [file.path for file in group])
            for group in catalog.groups
        ]

    def expand(self, pipeline: Any) -> Any:
        return (
            pipeline
            | "List" >> beam.Create(self._work)
            | "Read" >> beam.FlatMapTuple(_read, drop_key=self._drop_key)
            | "Merge" >> beam.CombinePerKey(bm.MergeSketchesFn())
            | "ByRow" >> beam.MapTuple(_by_row)
            | "Gather" >> beam.GroupByKey()
            | "Describe" >> beam.MapTuple(_describe).with_output_types(Result)
        )


def _target(file: StoredFile, window: float | None) -> list[int | None]:
    if window is None:
        return [None, None]
    if file.header.start is None or file.header.end is None:
        raise UsageError(f"{file.path} was saved without --window, so merge it without --window")
    size = round(window * 1e6)
    start = file.header.start // size * size
    if file.header.end > start + size:
        raise UsageError(
            f"the stored window {file.window_text()} ({file.path}) does not fit in one window of "
            f"{window:.15g}s, and a sketch cannot be split; make --window a multiple of its length"
        )
    return [start, start + size]


def _read(
    target: Any, accumulating: bool, paths: Any, drop_key: bool = False
) -> Iterator[tuple[tuple[_Row, str], bytes]]:
    """Yields the sketches of one run and window, each event in exactly one of them."""
    last_pane: dict[str, int] = {}
    if accumulating:
        for _, record in _records(paths):
            last_pane[record.key] = max(record.pane_index, last_pane.get(record.key, 0))
    seen = set()
    for parts, (key, pane, sketches) in _records(paths):
        if (key, pane) not in seen and pane == last_pane.get(key, pane):
            seen.add((key, pane))
            row = json.dumps([*target, None if drop_key else json.loads(key)])
            for part, data in zip(parts, sketches, strict=True):
                yield (row, part), data


def _records(paths: Iterable[str]) -> Iterator[tuple[list[str], Record]]:
    for path in paths:
        with opened(path) as file:
            header, records = sketch_file.read(file)
        for record in records:
            yield header.parts, record


def _by_row(key: tuple[_Row, str], data: bytes) -> tuple[_Row, tuple[str, bytes]]:
    return key[0], (key[1], data)


def _describe(row: _Row, sketches: Iterable[tuple[str, bytes]]) -> Result:
    start, end, key = json.loads(row)
    return Result.from_sketches(start, end, key, dict(sketches))
