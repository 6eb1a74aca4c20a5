"""Avro's container files, through fastavro.

fastavro makes a Python value of every logical type, and gives up on the whole file if one is out
of Python's range. So it is shown a schema without them, and Arrow gives times their types.
"""

import io
import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any
from uuid import UUID

import fastavro
import pyarrow as pa

from beam_moments.records.objects import rows_of
from beam_moments.records.paths import select, without_picks
from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers.formats.typed import Typed, find_paths
from beam_moments_pipelines.readers.options import flag_of
from beam_moments_pipelines.readers.rows import Rows

_BATCH_ROWS = 1 << 16
_MAX_DEPTH = 8
_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
_TIMES = {
    **{f"timestamp-{name}": pa.timestamp(unit, "UTC") for name, unit in _UNITS.items()},
    **{f"local-timestamp-{name}": pa.timestamp(unit) for name, unit in _UNITS.items()},
    "date": pa.date32(),
    "time-millis": pa.time32("ms"),
    "time-micros": pa.time64("us"),
}
_MAGIC_BYTES = 4
_METADATA = {"type": "map", "values": "bytes"}


@dataclass(frozen=True)
class Avro(Typed):
    """A union's types are kept apart."""

    def read(self, stream: IO[bytes], groups: range | None) -> Iterator[tuple[list[Rows], int]]:
        selection = select(list(self.paths.values()))
        with _failing_clearly():
            records, times = self._open(stream)
            rows = (rows_of(record, selection) for record in records)
            while batch := list(islice(rows, _BATCH_ROWS)):
                alike = defaultdict(list)
                for line, found in enumerate(batch):
                    for row in found:
                        alike[tuple(map(type, row))].append((line, *row))
                parts = []
                for lines, *columns in (zip(*part, strict=True) for part in alike.values()):
                    arrays = map(_array, columns, times)
                    parts.append(Rows(dict(zip(self.paths, arrays, strict=True)), lines))
                yield parts, len(batch)

    def _open(self, stream: IO[bytes]) -> tuple[Iterator[Any], list[pa.DataType | None]]:
        """The records, and for each role the type of time that its integers stand for, if any."""
        header = io.BytesIO()
        header.write(stream.read(_MAGIC_BYTES))
        metadata: Any = fastavro.schemaless_reader(stream, _METADATA)
        schema, leaves = _parsed(metadata["avro.schema"])
        times, kept = [], set()
        for role, path in self.paths.items():
            branches = leaves[without_picks(path)]
            time = _time(branches)
            # As items, nanoseconds have always been counted as numbers.
            is_number = getattr(time, "unit", None) == "ns" and flag_of(role) != "time"
            times.append(None if is_number else time)
            kept |= set() if time else set(map(id, branches))
        _drop_logical_types(schema, kept)
        metadata["avro.schema"] = json.dumps(schema).encode()
        fastavro.schemaless_writer(header, _METADATA, metadata)
        header.seek(0)
        whole: Any = _Joined(header, stream)
        return fastavro.reader(whole, handle_unicode_errors="surrogateescape"), times


class _Joined:
    def __init__(self, first: IO[bytes], second: IO[bytes]) -> None:
        self._first, self._second = first, second

    def read(self, size: int) -> bytes:
        return self._first.read(size) or self._second.read(size)


def find_columns(stream: IO[bytes], wanted: dict[str, str]) -> Avro:
    """Finds the wanted fields in a file's schema, and checks their types."""
    with _failing_clearly():
        _, leaves = _parsed(fastavro.reader(stream).metadata["avro.schema"])
    if "" in leaves:
        raise UsageError("its values are not records, and so it has no columns")
    return Avro(find_paths([(path, _stand_in(leaf)) for path, leaf in leaves.items()], wanted))


def _parsed(text: str | bytes) -> tuple[Any, dict[str, list[Any]]]:
    """A schema with every name in full, and its leaves."""
    schema = fastavro.parse_schema(json.loads(text))
    named = {}
    for part in _parts(schema):
        part.pop("__named_schemas", None)
        part.pop("__fastavro_parsed", None)
        if part["type"] in ("record", "enum", "fixed"):
            named[part["name"]] = part
    # The records of a union may each have a field of one name.
    leaves: dict[str, list[Any]] = defaultdict(list)
    for path, branches in _leaves(schema, "", named):
        leaves[path] += branches
    return schema, dict(leaves)


def _leaves(schema: Any, path: str, named: dict[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    """The path of each field below `schema` that is not a record, and the branches of its type."""
    branches = [b for b in (schema if isinstance(schema, list) else [schema]) if b != "null"]
    branches = [named.get(b, {"type": b}) if isinstance(b, str) else b for b in branches]
    kinds = {str(branch["type"]) for branch in branches}
    if kinds == {"record"} and path.count(".") < _MAX_DEPTH - 1:
        for field in (field for branch in branches for field in branch["fields"]):
            yield from _leaves(field["type"], f"{path}.{field['name']}".lstrip("."), named)
        return
    yield path, branches
    if kinds == {"array"} and path:
        yield from _leaves(branches[0]["items"], f"{path}[]", named)


def _parts(schema: Any) -> Iterator[dict[str, Any]]:
    """Every type and field in a schema."""
    if isinstance(schema, list):
        for each in schema:
            yield from _parts(each)
    elif isinstance(schema, dict):
        yield schema
        yield from _parts([schema.get(key) for key in ("type", "fields", "items", "values")])


def _drop_logical_types(schema: Any, kept: set[int]) -> None:
    for part in _parts(schema):
        if id(part) not in kept:
            part.pop("logicalType", None)


def _time(branches: list[Any]) -> pa.DataType | None:
    """The type of time that every integer of a union is, if there is one."""
    kinds = {branch.get("logicalType") for branch in branches if branch["type"] in ("int", "long")}
    return _TIMES.get(*kinds) if len(kinds) == 1 else None


def _stand_in(branches: list[Any]) -> pa.DataType:
    """A type that can play the same roles."""
    if any(branch["type"] in ("record", "array", "map") for branch in branches):
        return pa.list_(pa.null())
    is_clock = any(
        branch.get("logicalType") in ("time-millis", "time-micros") for branch in branches
    )
    return pa.time64("us") if is_clock else pa.string()


def _array(values: tuple[Any, ...], time: pa.DataType | None) -> pa.Array:
    if isinstance(values[0], UUID):
        return pa.array([value.bytes for value in values], pa.uuid())
    return pa.array(values, time if type(values[0]) is int else None)


@contextmanager
def _failing_clearly() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise UsageError("a length in it is beyond any memory; it may be damaged") from None
    except Exception as error:
        # Each codec has its own errors, and a damaged record can raise almost any.
        is_plain = isinstance(error, OverflowError) or "install" in str(error)
        advice = "" if is_plain else "; it may be damaged or cut short"
        raise UsageError(f"cannot read this Avro file: {error}{advice}") from None
