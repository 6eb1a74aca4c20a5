"""The quick reading of delimited text, for a block that has nothing wrong with it."""

import codecs

import numpy as np
import numpy.typing as npt
import pyarrow as pa
from pyarrow import csv

from beam_moments.sketches.kernel import compiled
from beam_moments_pipelines.readers.formats.quoting import regular_quotes

# The offsets and the text of a column.
_Cells = tuple[npt.NDArray[np.int32], npt.NDArray[np.uint8]]


def read_columns(
    data: bytes, delimiter: bytes, width: int, places: set[int]
) -> dict[int, pa.Array] | None:
    """The columns at `places`, as text, if every row has `width` fields and regular quotes.

    An empty line is no row.
    """
    # Arrow would drop the mark.
    if data.startswith(codecs.BOM_UTF8):
        return None
    found = delimited_cells(data, ord(delimiter), [place in places for place in range(width)])
    if found is None:
        return None
    return {
        place: pa.StringArray.from_buffers(len(cells[0]) - 1, *map(pa.py_buffer, cells))
        for place, cells in zip(sorted(places), found, strict=True)
    }


@compiled
def delimited_cells(data: bytes, delimiter: int, wanted: list[bool]) -> list[_Cells] | None:
    quotes = regular_quotes(data, bytes([delimiter]))
    if quotes is None or len(quotes) % 2:
        return None
    names = list(map(str, range(len(wanted))))
    chosen = [name for name, is_wanted in zip(names, wanted, strict=True) if is_wanted]
    try:
        table = csv.read_csv(
            pa.BufferReader(data or b"\n"),
            csv.ReadOptions(column_names=names, block_size=len(data) + 2, use_threads=False),
            csv.ParseOptions(delimiter=chr(delimiter), newlines_in_values=True),
            csv.ConvertOptions(
                include_columns=chosen, column_types=dict.fromkeys(chosen, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [_cells(table[name]) for name in chosen]


def _cells(column: pa.ChunkedArray) -> _Cells:
    whole = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    offsets = np.frombuffer(whole.buffers()[1], np.int32, len(whole) + 1)
    return offsets, np.frombuffer(whole.buffers()[2], np.uint8, offsets[-1])
