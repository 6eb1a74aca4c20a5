"""What the formats with a schema share, and those that Arrow reads whole: ORC and its own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa

from beam_moments.records.nested import columns_of, typed_fields
from beam_moments.records.paths import pick_keys, without_picks
from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers.options import flag_of
from beam_moments_pipelines.readers.rows import (
    Rows,
    as_text,
    check_paths,
    find_path,
    no_such_column,
)
from beam_moments_pipelines.readers.values import TEXT, accepts


@dataclass(frozen=True)
class Typed:
    """A format with a schema. `paths` has each role's column, as the file spells it."""

    paths: dict[str, str]

    def row_groups(self, stream: IO[bytes]) -> list[tuple[int, int]] | None:
        """The rows and wanted bytes of each part that can be read alone, if there are such."""
        return None

    def read(self, stream: IO[bytes], groups: range | None) -> Iterator[tuple[list[Rows], int]]:
        """Some records at a time: their rows, with lines from 0, and how many records they are."""
        for batch in self.batches(stream, groups):
            columns, origins = columns_of(batch, list(self.paths.values()))
            lines = range(len(batch)) if origins is None else origins
            if len(batch):
                parts = [Rows(dict(zip(self.paths, columns, strict=True)), lines)]
                # A lone item is hashed unchecked, and stored sketches have it so.
                for role in [r for r in self.paths if r != "item" or "item2" in self.paths]:
                    parts = [part for rows in parts for part in _with_sound_text(rows, role)]
                yield parts, len(batch)

    def batches(self, stream: IO[bytes], groups: range | None) -> Iterator[pa.RecordBatch]:
        """Batches that have at least the wanted columns."""
        raise NotImplementedError

    def needs(self, column: str) -> bool:
        """Whether a wanted path is this column, lies inside it, or has a list that holds it."""
        return any(
            f"{path}.".startswith((f"{column}.", f"{column}["))
            or ("[" in path and column.startswith(f"{path.partition('[')[0]}."))
            for path in self.paths.values()
        )


class Orc(Typed):
    """Arrow does not tell how many rows a stripe has, so a file is one piece."""

    @staticmethod
    def schema(stream: IO[bytes]) -> pa.Schema:
        from pyarrow.orc import ORCFile

        return ORCFile(stream).schema

    def batches(self, stream: IO[bytes], groups: range | None) -> Iterator[pa.RecordBatch]:
        from pyarrow.orc import ORCFile

        file = ORCFile(stream)
        fields = [field for field in file.schema if self.needs(field.name)]
        # Only the wanted fields of a struct, since a time in another may be out of range.
        heads = {path.partition("[")[0] for path in self.paths.values()}
        chosen: list[str] | None = sorted(heads)
        # A name with a dot would be taken for a path, and one with a bracket is not cut there.
        has_dots = any("." in f"{field.name}{field.type}" for field in fields)
        if has_dots or heads - dict(typed_fields(fields)).keys():
            chosen = None
        return (file.read_stripe(stripe, chosen) for stripe in range(file.nstripes))


class ArrowFile(Typed):
    """Also known as Feather, version 2."""

    @staticmethod
    def schema(stream: IO[bytes]) -> pa.Schema:
        return pa.ipc.open_file(stream).schema

    def batches(self, stream: IO[bytes], groups: range | None) -> Iterator[pa.RecordBatch]:
        places = [at for at, name in enumerate(self.schema(stream).names) if self.needs(name)]
        file = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(included_fields=places))
        return _checked(map(file.get_batch, range(file.num_record_batches)))


class ArrowStream(Typed):
    @staticmethod
    def schema(stream: IO[bytes]) -> pa.Schema:
        return pa.ipc.open_stream(stream).schema

    def batches(self, stream: IO[bytes], groups: range | None) -> Iterator[pa.RecordBatch]:
        # Streams may have been joined, as compressed files are.
        while stream.peek(1):  # type: ignore[attr-defined]
            reader = pa.ipc.open_stream(stream)
            places = [at for at, name in enumerate(reader.schema.names) if self.needs(name)]
            yield from _checked(batch.select(places) for batch in reader)


def _checked(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Arrow's own formats are its memory as it was, and reading them checks nothing."""
    for batch in batches:
        batch.validate(full=True)
        yield batch


def _with_sound_text(rows: Rows, role: str) -> list[Rows]:
    """Parquet and ORC do not check their text. Values that are not UTF-8 go apart, as bytes."""
    values = rows.columns[role]
    if values.type not in TEXT:
        return [rows]
    raw = values.cast(pa.string()).view(pa.binary())
    if np.frombuffer(raw.buffers()[2] or b"", np.uint8).max(initial=0) < 128:
        return [rows]
    sound, spoiled = as_text(raw)
    if not spoiled:
        return [rows]
    is_sound, lines = np.ones(len(raw), bool), np.asarray(rows.lines)
    is_sound[spoiled] = False
    return [
        Rows({r: v.filter(mask) for r, v in (rows.columns | {role: own}).items()}, lines[mask])
        for own, mask in ((sound, is_sound), (raw, ~is_sound))
        if mask.any()
    ]


def find_in_schema(schema: pa.Schema, wanted: dict[str, str]) -> dict[str, str]:
    return find_paths(list(typed_fields(schema)), wanted)


def find_paths(fields: Sequence[tuple[str, pa.DataType]], wanted: dict[str, str]) -> dict[str, str]:
    """Each role's path among the fields, whose types must suit the roles."""
    listed = [name for name, kind in fields if not pa.types.is_nested(kind)]
    if not wanted:
        raise no_such_column("item", None, listed)
    kinds, paths = dict(fields), {}
    for role, name in wanted.items():
        # Any column will do for counting rows, unless it makes more of them.
        names = [n for n, kind in fields if role != "row" or (accepts(role, kind) and "[" not in n)]
        if (path := find_path(role, name, names or list(kinds))) is None:
            raise no_such_column(role, name, listed)
        kind = kinds[path if path in kinds else without_picks(path)]
        if not accepts(role, kind, "time2" in wanted):
            inner = [each for each in listed if each.startswith(f"{path}[]")]
            advice = f"name its elements, as in {inner[0]!r}" if inner else "name another column"
            raise UsageError(
                f"column {name!r} has the type {'list' if inner else kind}, "
                f"which --{flag_of(role)} cannot use; {advice}"
            )
        for key in pick_keys(path) if path not in kinds else ():
            if key not in listed:
                raise UsageError(
                    f"the elements have no single value {key.rpartition('[].')[2]!r} to pick one by"
                )
        paths[role] = path
    check_paths(paths.values())
    return paths
