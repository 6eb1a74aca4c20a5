"""Tables whose folder holds more files than count, and a log that says which do."""

import json
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from beam_moments.records.nested import typed_fields
from beam_moments_pipelines import filesystems
from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.output.text import counted
from beam_moments_pipelines.readers.files import File, open_file
from beam_moments_pipelines.readers.folders import PARTITION

_DELTA, _SPARK = "_delta_log", "_spark_metadata"
_LOGS = {_DELTA: "a Delta Lake", _SPARK: "a Spark", ".hoodie": "a Hudi"}
# How far below its table a file may lie, not counting partitions.
_TABLE_LEVELS = 4
# Those that change nothing about how the current files are read, or are looked into below.
_DELTA_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantType"),
}

# By a file's path within its table, the values that its rows have in columns that it lacks.
_Current = dict[str, dict[str, str | None] | None]


class _Table(NamedTuple):
    """`found` has the input's files by their paths within it. `is_whole` if all of it was named."""

    folder: str
    kind: str
    found: dict[str, File]
    is_whole: bool


def current_files(files: Sequence[File], named: Collection[str], notes: list[str]) -> list[File]:
    """The files that still count. One alone of a table is read anyway, if the user `named` it."""
    kept = {file.path: file for file in files}
    for folder, kind, found, is_whole in _tables(files, named):
        if len(found) == 1 and next(iter(found.values())).name in named:
            continue
        if kind not in (_LOGS[_DELTA], _LOGS[_SPARK]):
            raise UsageError(
                f"{folder} is {kind} table, whose files include rows that were since deleted or "
                "replaced; export its current rows to Parquet, and read those"
            )
        current = _delta_files(folder) if kind == _LOGS[_DELTA] else _spark_files(folder, found)
        stale = 0
        for inner, file in found.items():
            if inner in current:
                kept[file.path] = file._replace(table=current.pop(inner))
            else:
                stale += bool(kept.pop(file.path, None))
        if stale:
            notes.append(f"{folder}: skipped {counted(stale, 'file')} that its log does not count")
        for inner in current if is_whole else ():
            if not (entry := filesystems.find(path := f"{folder}/{inner}")):
                raise UsageError(
                    f"{path} is in the table's log, but is gone; to read the rest, name "
                    f"'{folder}/**/part-*'"
                )
            kept[path] = File(path, path, entry.size, current[inner])
    if not kept:
        raise UsageError("no usable row: the table's log counts none of these files")
    return list(kept.values())


def _tables(files: Sequence[File], named: Collection[str]) -> Iterator[_Table]:
    """A link is in the table where it lies or, if there is none, in that of the file it is for."""
    roots = tuple(f"{spell(name)}/" for name in named for spell in (_absolute, _resolved))
    tables: dict[str, _Table] = {}
    left = list(files)
    for place_of in (_as_named, lambda file: _absolute(file.path)):
        below: dict[str, dict[str, File]] = defaultdict(dict)
        for file in left:
            path = place_of(file)
            for folder in _ancestors(path):
                below[folder][path[len(folder) + 1 :]] = file
        placed = set()
        for folder, found in below.items():
            if kind := _kind(folder, found):
                real = _resolved(folder)
                known = tables.get(real, _Table(real, kind, {}, False))
                is_whole = known.is_whole or any(f"{f}/".startswith(roots) for f in (folder, real))
                tables[real] = _Table(real, kind, known.found | found, is_whole)
                placed |= {file.path for file in found.values()}
        left = [f for f in left if f.path not in placed and f.path != _as_named(f)]
    yield from tables.values()


def _as_named(file: File) -> str:
    """Its path with the links left in it. The copy of a pipe has no other than its own."""
    path, own = _absolute(file.name), _absolute(file.path)
    return path if path == own or _resolved(path) == own else own


def _absolute(path: str) -> str:
    path = os.path.abspath(path) if filesystems.is_local(path) else path
    return path.replace(os.sep, "/").rstrip("/")


def _resolved(path: str) -> str:
    return _absolute(os.path.realpath(path) if filesystems.is_local(path) else path)


def _ancestors(path: str) -> Iterator[str]:
    scheme, mark, rest = path.rpartition("://")
    parts = rest.split("/")[:-1]
    ends = [end for end, part in enumerate(parts, 1) if part and not PARTITION.fullmatch(part)]
    if _LOGS.keys().isdisjoint(parts):
        # A table may itself be a folder such as `source=web`.
        for end in range(ends[-_TABLE_LEVELS:][0] if ends else len(parts), len(parts) + 1):
            if end in ends or end - 1 in ends:
                yield scheme + mark + "/".join(parts[:end])


def _kind(folder: str, inner: Collection[str]) -> str | None:
    # The user may have no right to look into the folders above the input.
    with suppress(OSError):
        for log, kind in _LOGS.items():
            if filesystems.find(f"{folder}/{log}"):
                return kind
        if any(path.startswith(("data/", "metadata/")) for path in inner):
            names = (entry.name for entry in filesystems.entries(f"{folder}/metadata"))
            if any(re.search(r"\.metadata\.json(\.gz)?$", name) for name in names):
                return "an Iceberg"
    return None


def _contents(entry: filesystems.Entry) -> bytes:
    with open_file(File(entry.path, entry.path, entry.size)) as (contents, _):
        return contents.read()


def _spark_files(folder: str, found: Collection[str]) -> _Current:
    """Each batch has a log of its own, and one called `.compact` also has all before it."""
    logs, first = {}, 0
    for entry in filesystems.entries(f"{folder}/{_SPARK}"):
        if name := re.fullmatch(r"(\d+)(\.compact)?", entry.name):
            logs[int(name[1])] = entry
            first = max(first, int(name[1])) if name[2] else first
    written: dict[str, None] = {}
    for batch in range(first, max(logs, default=-1) + 1):
        try:
            version, *lines = _contents(logs[batch]).splitlines()
            if version != b"v1":
                raise ValueError
            for action in map(json.loads, lines):
                written[path := unquote(action["path"])] = None
                if action["action"] != "add":
                    del written[path]
        except (LookupError, ValueError, TypeError):
            raise UsageError(
                f"{folder}/{_SPARK}/{batch} is absent or unreadable, so it is not known which "
                "files Spark committed; copy the log again, or remove it to count every file"
            ) from None
    # The folder may have been copied from where it was written, and be named like a partition.
    depths = range(min(map(_partitions_above, written), default=0), -1, -1)
    readings = (["/".join(path.split("/")[-1 - depth :]) for path in written] for depth in depths)
    return dict.fromkeys(max(readings, key=lambda inner: sum(path in found for path in inner)))


def _partitions_above(path: str) -> int:
    return len(list(takewhile(PARTITION.fullmatch, path.split("/")[-2::-1])))


def _delta_files(folder: str) -> _Current:
    table = f"{folder} is a Delta Lake table"
    try:
        import deltalake
    except ImportError:
        raise UsageError(f"{table}, which needs: pip install 'beam-moments[delta]'") from None
    # The log is fetched as every other file is, so deltalake needs no credentials of its own.
    with tempfile.TemporaryDirectory(prefix="beam-moments-") as copy:
        _copy_log(f"{folder}/{_DELTA}", Path(copy, _DELTA))
        try:
            log = deltalake.DeltaTable(copy)
            features = set(log.protocol().reader_features or ())
            mapping = log.metadata().configuration.get("delta.columnMapping.mode", "none")
            actions = pa.table(log.get_add_actions())
            fields = typed_fields(pa.schema(log.schema().to_arrow()))
            columns = dict.fromkeys(name for name, kind in fields if not pa.types.is_nested(kind))
        except Exception as error:
            cause = " ".join(str(error).replace(copy, folder).split())
            raise UsageError(f"{table} whose log cannot be read: {cause}") from None
        paths = list(map(unquote, actions["path"].to_pylist())) if len(actions) else []
        refused = sorted(features - _DELTA_FEATURES) + ["column mapping"] * (mapping != "none")
        refused += ["files outside its folder"] * any(re.match(r"/|\w+:/", p) for p in paths)
        if "deletionVectors" in features:
            try:
                has_vectors = bool(len(pa.table(log.deletion_vectors())))
            except Exception:
                # It looked for a vector's file, and only the log was copied.
                has_vectors = True
            refused += [
                "deletion vectors (REORG TABLE ... APPLY (PURGE) removes them)"
            ] * has_vectors
    if refused:
        raise UsageError(
            f"{table} with {' and '.join(refused)}, which cannot be read; "
            "export its current rows to Parquet, and read those"
        )
    values: list[dict[str, str | None]] = [{}] * len(paths)
    if paths and "partition" in actions.schema.names:
        as_text = pa.struct([(field.name, pa.string()) for field in actions["partition"].type])
        values = actions["partition"].cast(as_text).to_pylist()
    return {path: columns | (own or {}) for path, own in zip(paths, values, strict=True)}


def _copy_log(log: str, copy: Path) -> None:
    """Copies what follows the last checkpoint, and that."""
    entries = {entry.name: entry for entry in filesystems.entries(log)}
    first = 0
    with suppress(LookupError, ValueError, TypeError):
        first = int(json.loads(_contents(entries["_last_checkpoint"]))["version"])
    wanted = {
        name: entry
        for name, entry in entries.items()
        if re.match(r"\d{20}\.", name) and int(name[:20]) >= first and not name.endswith(".crc")
    }
    if "_sidecars" in entries:
        wanted |= {f"_sidecars/{e.name}": e for e in filesystems.entries(entries["_sidecars"])}
    (copy / "_sidecars").mkdir(parents=True)
    for name, entry in wanted.items():
        (copy / name).write_bytes(_contents(entry))
