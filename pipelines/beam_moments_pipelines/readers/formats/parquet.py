"""Parquet: only the columns that are asked for, a batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from beam_moments.records.nested import typed_fields
from beam_moments.records.paths import without_picks
from beam_moments.sketches import kernel
from beam_moments_pipelines.readers.events import BATCH_ROWS
from beam_moments_pipelines.readers.formats.parquet_pages import text_columns, with_texts
from beam_moments_pipelines.readers.formats.typed import Typed, find_in_schema
from beam_moments_pipelines.readers.rows import Rows

MAGIC = b"PAR1"
_BATCH_BYTES = 16 << 20
_LONG_GROUP = 1 << 14


@dataclass(frozen=True)
class Parquet(Typed):
    """With `is_int96`, the times are instants, though Arrow gives them no zone."""

    is_int96: bool = False

    @staticmethod
    def schema(stream: IO[bytes]) -> pa.Schema:
        return pq.ParquetFile(stream).schema_arrow

    def read(self, stream: IO[bytes], groups: range | None) -> Iterator[tuple[list[Rows], int]]:
        for rows, count in super().read(stream, groups):
            for columns, _ in rows if self.is_int96 else ():
                columns["time"] = columns["time"].cast(pa.timestamp("us", "UTC"))
            yield rows, count

    def row_groups(self, stream: IO[bytes]) -> list[tuple[int, int]]:
        """Each row group's number of rows, and the unpacked bytes of the wanted columns in it."""
        metadata = pq.read_metadata(stream)
        places = self._places(metadata).values()
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        return [
            (group.num_rows, sum(group.column(at).total_uncompressed_size for at in places))
            for group in groups
        ]

    def batches(self, stream: IO[bytes], groups: range | None) -> Iterator[pa.RecordBatch]:
        assert groups is not None
        metadata = pq.read_metadata(stream)
        places = self._places(metadata)
        chunks = [metadata.row_group(group) for group in groups]
        rows = max(1, sum(chunk.num_rows for chunk in chunks))
        widths = {
            name: sum(chunk.column(at).total_uncompressed_size for chunk in chunks) / rows
            for name, at in places.items()
        }
        # A string stored plainly takes over four bytes. Less means that the writer kept its
        # dictionary, and then each distinct value is hashed once a batch, not once a row. But
        # dictionaries end a batch with each row group, so those must be long.
        is_long = rows > len(groups) * _LONG_GROUP
        coded = [name for name in self.paths.values() if widths.get(name, 4) < 4 and is_long]
        file = pq.ParquetFile(
            stream,
            metadata=metadata,
            read_dictionary=coded,
            # Without a buffer Arrow loads whole column chunks, and they may be of any size.
            buffer_size=1 << 20,
            pre_buffer=False,
            # Nanoseconds, the default, wrap around outside the years 1678 to 2261.
            coerce_int96_timestamp_unit="us",
        )
        size = max(1, min(BATCH_ROWS, int(_BATCH_BYTES / (sum(widths.values()) + 1))))
        # Arrow cannot join the dictionaries of two row groups inside a struct.
        is_nested = any("." in name for name in places)
        runs = [[group] for group in groups] if is_nested else [list(groups)]

        def by_arrow(names: list[str]) -> Iterator[pa.RecordBatch]:
            for run in runs:
                yield from file.iter_batches(size, run, names, use_threads=False)

        plain = {name: at for name, at in places.items() if name not in coded}
        texts = text_columns(stream, file, chunks, plain) if kernel.MODULE and is_long else {}
        return with_texts(by_arrow, list(places), texts)

    def _places(self, metadata: pq.FileMetaData) -> dict[str, int]:
        leaves = (metadata.schema.column(at).path for at in range(metadata.num_columns))
        return {name: at for at, name in enumerate(leaves) if self.needs(name)}


def find_columns(stream: IO[bytes], wanted: dict[str, str]) -> Parquet:
    """Finds the wanted columns in a file's schema and checks their types."""
    file = pq.ParquetFile(stream)
    paths = find_in_schema(file.schema_arrow, wanted)
    # The schema's leaves are the file's columns, in order.
    names = [n for n, kind in typed_fields(file.schema_arrow) if not pa.types.is_nested(kind)]
    instants = [
        n for n, leaf in zip(names, file.schema, strict=False) if leaf.physical_type == "INT96"
    ]
    return Parquet(paths, "time2" not in paths and without_picks(paths.get("time", "")) in instants)
