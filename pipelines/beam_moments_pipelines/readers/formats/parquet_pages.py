"""Parquet's usual pages of text, which the kernel decodes twice as fast as Arrow.

This refuses no file: from the first page that is unusual or does not add up, Arrow reads it.
The layouts are in https://github.com/apache/parquet-format.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.parquet as pq

from beam_moments.sketches.kernel import compiled
from beam_moments_pipelines.readers.values import BYTES, TEXT

_TYPES = dict.fromkeys(TEXT, pa.string()) | dict.fromkeys(BYTES, pa.binary())
_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3
_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8
_MOST_PAGE_BYTES = 1 << 26

_Bytes = npt.NDArray[np.uint8]
_Texts = tuple[npt.NDArray[np.int32], _Bytes]


class _UnusualError(Exception):
    pass


class _Column:
    def __init__(self, pages: Iterator[pa.Array], kind: pa.DataType) -> None:
        self._pages, self._kind = pages, kind
        self._rest = pa.array([], pa.binary())

    def read(self, rows: int) -> pa.Array:
        parts = []
        try:
            while len(self._rest) < rows:
                parts.append(self._rest)
                rows -= len(self._rest)
                self._rest = next(self._pages)
            last, self._rest = self._rest[:rows], self._rest[rows:]
            return pa.concat_arrays([*parts, last]).view(self._kind)
        except Exception as error:
            raise _UnusualError from error


def text_columns(
    stream: IO[bytes],
    file: pq.ParquetFile,
    groups: list[pq.RowGroupMetaData],
    places: dict[str, int],
) -> dict[str, _Column]:
    """Readers for those of the named leaves that are text or bytes, and are not nested."""
    source, schema = pa.PythonFile(stream, "r"), file.schema_arrow

    def pages(at: int) -> Iterator[pa.Array]:
        for group in groups:
            _expect(group.column(at).num_values == group.num_rows)
            yield from _pages(source, group.column(at), file.schema.column(at).max_definition_level)

    return {
        name: _Column(pages(at), _TYPES[schema.field(name).type])
        for name, at in places.items()
        if "." not in name and schema.get_field_index(name) >= 0
        if schema.field(name).type in _TYPES
        and file.schema.column(at).physical_type == "BYTE_ARRAY"
    }


def with_texts(
    by_arrow: Callable[[list[str]], Iterator[pa.RecordBatch]],
    names: list[str],
    texts: dict[str, _Column],
) -> Iterator[pa.RecordBatch]:
    """Batches of the named columns. `by_arrow` reads some of them, from the first row."""
    done = 0
    with suppress(_UnusualError):
        for batch in by_arrow([name for name in names if name not in texts]):
            for name, column in texts.items():
                batch = batch.append_column(name, column.read(len(batch)))
            yield batch
            done += len(batch)
        return
    for batch in by_arrow(names):
        yield batch[min(done, len(batch)) :]
        done = max(0, done - len(batch))


def _pages(file: pa.NativeFile, chunk: pq.ColumnChunkMetaData, level: int) -> Iterator[pa.Array]:
    _expect(not chunk.file_path)
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    stream = io.BufferedReader(file.get_stream(start, chunk.total_compressed_size), 1 << 20)
    dictionary, left = None, chunk.num_values
    while left:
        header = _struct(stream)
        kind, size, stored = header[1], header[2], header[3]
        own = header[{_DATA: 5, _DICTIONARY: 7, _DATA_V2: 8}[kind]]
        count, encoding = own[1], own[4 if kind == _DATA_V2 else 2]
        _expect(all(0 <= each <= _MOST_PAGE_BYTES for each in (size, stored, 4 * count)))
        _expect(encoding in (_PLAIN, _PLAIN_DICTIONARY, _RLE_DICTIONARY))
        page, levels = np.frombuffer(_exactly(stream, stored), np.uint8), None
        if kind == _DATA_V2:
            _expect(own[6] == 0 and 0 <= own[5] <= level * min(size, stored))
            levels, page, size = page[: own[5]] if level else None, page[own[5] :], size - own[5]
        codec = "UNCOMPRESSED" if kind == _DATA_V2 and own.get(7) is False else chunk.compression
        page = _unpacked(page, size, codec) if size else page[:0]
        if kind == _DATA and level:
            end = 4 + int.from_bytes(page[:4].tobytes(), "little")
            _expect(own[3] == _RLE and end <= len(page))
            levels, page = page[4:end], page[end:]
        is_coded = kind != _DICTIONARY and encoding != _PLAIN
        _expect(not is_coded or dictionary is not None)
        if not (found := page_texts(page, count, levels, dictionary if is_coded else None)):
            raise _UnusualError
        present, texts = found
        if kind == _DICTIONARY:
            _expect(dictionary is None)
            dictionary = texts
            continue
        _expect(count <= left)
        left -= count
        bitmap = None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))
        yield pa.Array.from_buffers(pa.binary(), count, [bitmap, *map(pa.py_buffer, texts)])


def _unpacked(page: _Bytes, size: int, codec: str) -> _Bytes:
    """With other codecs, Arrow's Python does not tell when a page is shorter than it should be."""
    if codec == "ZSTD":
        return np.frombuffer(pa.decompress(page, size, "zstd"), np.uint8)
    found = unsnapped(page, size) if codec == "SNAPPY" else page
    if found is None or len(found) != size or codec not in ("SNAPPY", "UNCOMPRESSED"):
        raise _UnusualError
    return found


@compiled
def unsnapped(data: _Bytes, size: int) -> _Bytes | None:
    """The bytes of a block of Snappy, if it is sound and they are `size`."""
    with suppress(_UnusualError, IndexError, OSError):
        _expect(_varint(io.BytesIO(data[:5].tobytes()), 5) == size)
        return np.frombuffer(pa.decompress(data, size, "snappy"), np.uint8)
    return None


def _expect(holds: bool) -> None:
    if not holds:
        raise _UnusualError


def _struct(stream: IO[bytes]) -> dict[int, Any]:
    """The fields by number, in as much of Thrift's compact protocol as a page's header needs."""
    fields: dict[int, Any] = {}
    number = 0
    while head := stream.read(1)[0]:
        number, kind = number + (head >> 4), head & 15
        _expect(head > 15 and kind in (1, 2, 5, 6, 8, 12))
        if kind <= 2:
            fields[number] = kind == 1
        elif kind == 8:
            stream.read(min(_varint(stream), _MOST_PAGE_BYTES))
        elif kind == 12:
            fields[number] = _struct(stream)
        else:
            zigzag = _varint(stream)
            fields[number] = zigzag >> 1 ^ -(zigzag & 1)
    return fields


def _varint(stream: IO[bytes], most_bytes: int = 10) -> int:
    value = 0
    for shift in range(0, 7 * most_bytes, 7):
        byte = stream.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise _UnusualError


@compiled
def page_texts(
    values: _Bytes, count: int, levels: _Bytes | None, dictionary: _Texts | None
) -> tuple[npt.NDArray[np.bool_], _Texts] | None:
    """Which rows of a sound page have a value, and the rows' offsets and bytes."""
    stream, texts = io.BytesIO(values.tobytes()), []
    try:
        marks = [1] * count if levels is None else _runs(io.BytesIO(levels.tobytes()), 1, count)
        if dictionary is None:
            for _ in range(sum(marks)):
                texts.append(_exactly(stream, int.from_bytes(_exactly(stream, 4), "little")))
            _expect(not stream.read())
        elif any(marks):
            ends, text = dictionary
            codes = _runs(stream, stream.read(1)[0], sum(marks))
            texts = [text[ends[code] : ends[code + 1]].tobytes() for code in codes]
        _expect(sum(map(len, texts)) <= _MOST_PAGE_BYTES)
    except (_UnusualError, IndexError):
        return None
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)[np.cumsum([0, *marks])]
    return np.array(marks, bool), (offsets, np.frombuffer(b"".join(texts), np.uint8))


def _runs(stream: IO[bytes], width: int, count: int) -> list[int]:
    """Numbers of `width` bits, in runs that either repeat one or pack eight at a time."""
    _expect(width < 32)
    numbers: list[int] = []
    while left := count - len(numbers):
        length, is_packed = divmod(_varint(stream, 4), 2)
        _expect(length > 0)
        if is_packed:
            bits = int.from_bytes(_exactly(stream, length * width), "little")
            numbers += [bits >> at * width & ~(-1 << width) for at in range(min(8 * length, left))]
        else:
            number = int.from_bytes(_exactly(stream, (width + 7) // 8), "little")
            _expect(number >> width == 0)
            numbers += [number] * min(length, left)
    return numbers


def _exactly(stream: IO[bytes], size: int) -> bytes:
    data = stream.read(size)
    _expect(len(data) == size)
    return data
