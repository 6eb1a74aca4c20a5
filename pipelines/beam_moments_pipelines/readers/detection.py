"""Telling a file's format, encoding and layout from its name and its first bytes."""

import codecs
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import IO

from beam_moments.records.nested import typed_fields
from beam_moments.records.paths import without_picks
from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers.blocks import NamedFields, count_breaks, last_line_start
from beam_moments_pipelines.readers.decoding import (
    UTF8,
    WESTERN,
    detect_encoding,
    is_western,
    to_utf8,
)
from beam_moments_pipelines.readers.files import File, open_file
from beam_moments_pipelines.readers.folders import partitions
from beam_moments_pipelines.readers.formats import avro, binary, parquet
from beam_moments_pipelines.readers.formats.choice import choose
from beam_moments_pipelines.readers.formats.typed import (
    ArrowFile,
    ArrowStream,
    Orc,
    Typed,
    find_in_schema,
)
from beam_moments_pipelines.readers.options import BINARY_FORMATS, ReadOptions
from beam_moments_pipelines.readers.rows import ANY_COLUMN, find_column, folded
from beam_moments_pipelines.readers.source import (
    Source,
    TextSource,
    TypedSource,
    naming,
)

HEAD_BYTES = 1 << 20
# How many more such reads may go to finding a first accent, where reading is cheap.
_LOOK_AHEAD = 63
_SUFFIXES = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".parquet": "parquet",
}


def detect(file: File, options: ReadOptions) -> Source | None:
    """What a file holds, or None if it holds nothing. Its own columns go before its folders'."""
    wanted = options.wanted()
    folders = partitions(file) if file.table is None else partitions(file) | _table_columns(file)
    names = list(folders)
    places = {role: find_column(role, without_picks(name), names) for role, name in wanted.items()}
    constants = {role: folders[names[at]] for role, at in places.items() if at is not None}
    if constants:
        with suppress(UsageError):
            source = _detect(file, wanted, options)
            if source is None or _has_fields(source, [wanted[role] for role in constants]):
                return source
        wanted = {role: name for role, name in wanted.items() if role not in constants}
        # The rows must be counted even if nothing else is read from them.
        wanted = wanted or {"row": ANY_COLUMN}
    try:
        source = _detect(file, wanted, options)
    except UsageError as error:
        if folders and "the columns are" in str(error):
            owner = "folders add" if file.table is None else "table adds"
            raise UsageError(f"{error}; its {owner} {', '.join(folders)}") from None
        raise
    return source and replace(source, constants=constants)


def _has_fields(source: Source, names: list[str]) -> bool:
    if not (isinstance(source, TextSource) and isinstance(source.format, NamedFields)):
        return True
    return set(map(folded, names)) <= set(map(folded, source.first_fields()))


def _detect(file: File, wanted: dict[str, str], options: ReadOptions) -> Source | None:
    with open_file(file) as (contents, stored), naming(file):
        head = contents.read(HEAD_BYTES)
        if not head:
            return None
        compressed = contents is not stored
        named = options.input_format or _SUFFIXES.get(_suffix(file.name))
        if name := binary.binary_format(head) or (named if named in BINARY_FORMATS else None):
            return TypedSource(file, _typed_format(file, name, head, wanted))
        binary.refuse_foreign(head)
        try:
            encoding = detect_encoding(head, options.encoding)
        except UsageError:
            binary.refuse_unless_text(head, head, is_doubtful=True)
            raise
        is_open = encoding == UTF8 and head.isascii() and not options.encoding
        if is_open and not compressed and "://" not in file.path and _turns_western(contents):
            encoding = WESTERN
        text = to_utf8(head, encoding)
        sample = text.removeprefix(codecs.BOM_UTF8)
        mark = len(text) - len(sample)
        if len(head) == HEAD_BYTES:
            sample = sample[: last_line_start(sample, len(sample) - 1)] or sample
        elif not sample.strip():
            return None
        if not options.input_format:
            binary.refuse_unless_text(sample, head)
        format, start, stop, notes = choose(sample, len(head) < HEAD_BYTES, wanted, options, named)
        if start == len(sample) >= HEAD_BYTES // 2:
            raise UsageError(f"the header does not end within {HEAD_BYTES >> 20} MiB, the limit")
        line = 1 + count_breaks(sample[:start])
        length = stop and stop - start
        return TextSource(
            file, format, encoding, compressed, mark + start, line, length, notes=notes
        )


def _typed_format(file: File, name: str, head: bytes, wanted: dict[str, str]) -> Typed:
    with open_file(file) as (contents, stored):
        if name == "avro":
            return avro.find_columns(contents, wanted)
        if name == "arrow" and not head.startswith(b"ARROW1"):
            return ArrowStream(find_in_schema(ArrowStream.schema(contents), wanted))
        if contents is not stored:
            raise UsageError(
                f"{BINARY_FORMATS[name]} cannot be read inside a compressed file; unpack it"
            )
        if name == "parquet":
            return parquet.find_columns(contents, wanted)
        kind = Orc if name == "orc" else ArrowFile
        return kind(find_in_schema(kind.schema(contents), wanted))


def _table_columns(file: File) -> dict[str, str | None]:
    """A table's partitions, and the columns that it was given after this file was written."""
    with open_file(file) as (contents, _):
        own = dict(typed_fields(parquet.Parquet.schema(contents)))
    return {name: value for name, value in (file.table or {}).items() if name not in own}


def _turns_western(rest: IO[bytes]) -> bool:
    for _ in range(_LOOK_AHEAD):
        if not (data := rest.read(HEAD_BYTES)).isascii():
            return is_western(data)
    return False


def _suffix(name: str) -> str:
    return PurePosixPath(re.sub(r"\.(gz|gzip|bz2|zst|zstd|xz)$", "", name.lower())).suffix
