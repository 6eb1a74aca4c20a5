"""Finding the input files and opening them, whatever they are compressed with."""

import atexit
import bz2
import gzip
import lzma
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import pyarrow as pa
from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from beam_moments_pipelines import filesystems
from beam_moments_pipelines.errors import UsageError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAGIC_BYTES = 10
# A window of 2 GiB, the most that `zstd --long` writes. Each file being read holds its own.
_ZSTD_OPTIONS: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}
# Each of these reads joined members and raises on a truncated one. Beam's own reader ends quietly.
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda raw: zstd.open(raw, options=_ZSTD_OPTIONS),
}


class File(NamedTuple):
    """An input: what the user calls it, where it is, and its size as stored.

    `table` has the columns of the table whose log names it, each with its value as a partition.
    """

    name: str
    path: str
    size: int
    table: dict[str, str | None] | None = None


class Opened(NamedTuple):
    """A file's contents, and the stored bytes under them: the same unless it is compressed."""

    contents: IO[bytes]
    stored: IO[bytes]


def match(pattern: str) -> list[File]:
    """The files that a name, a folder or a glob stands for, or standard input for `-`."""
    try:
        if pattern == "-":
            return [_spool("standard input", sys.stdin.buffer)]
        files = list(_match(pattern))
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read {pattern}: {_cause(error)}") from None
    if not files:
        raise UsageError(f"no file matches {pattern}")
    return files


def _match(pattern: str) -> Iterator[File]:
    for entry in filesystems.match(pattern):
        if not entry.is_folder:
            yield _file(entry)
        elif entry.path == pattern:
            yield from map(_file, filesystems.walk(entry))


def _file(entry: filesystems.Entry) -> File:
    if not filesystems.is_local(entry.path):
        return File(entry.path, entry.path, entry.size)
    if os.path.isfile(entry.path):
        return File(entry.path, os.path.realpath(entry.path), entry.size)
    with open(entry.path, "rb") as pipe:
        return _spool(entry.path, pipe)


def _spool(name: str, stream: IO[bytes]) -> File:
    # A pipe can be read once, by one process; detection and the workers each need their turn.
    with tempfile.NamedTemporaryFile(prefix="beam-moments-", delete=False) as copy:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        shutil.copyfileobj(stream, copy)
        return File(name, copy.name, copy.tell())


def decompressor(start: bytes) -> Callable[[Any], Any] | None:
    """What unpacks a file that starts with these `MAGIC_BYTES` bytes, if it is compressed."""
    return next((f for magic, f in _DECOMPRESSORS.items() if re.match(magic, start)), None)


@contextmanager
def open_file(file: File) -> Iterator[Opened]:
    """Opens a file by its contents, not its name. Failures inside become a `UsageError`."""
    try:
        stored = FileSystems.open(file.path, compression_type=CompressionTypes.UNCOMPRESSED)
        with closing(stored):
            unpack = decompressor(stored.read(MAGIC_BYTES))
            stored.seek(0)
            yield Opened(unpack(stored) if unpack else stored, stored)
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zstd.ZstdError,
        pa.ArrowException,
    ) as error:
        is_plain = getattr(error, "errno", None) or "out of range for nanosecond" in str(error)
        advice = "" if is_plain else "; it may be damaged or cut short"
        if "Dictionary mismatch" in str(error):
            advice = "; it was compressed with a dictionary, so unpack it with zstd -D"
        if "too much memory" in str(error):
            advice = "; its window is over the limit of 2 GiB"
        raise UsageError(f"cannot read {file.name}: {_cause(error)}{advice}") from None


def _cause(error: Exception) -> str:
    return " ".join(str(getattr(error, "strerror", None) or error).split())
