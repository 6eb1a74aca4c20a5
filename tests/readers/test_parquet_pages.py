"""Our decoder of Parquet's text against Arrow's. Without the kernel, its specification runs."""

import io
import random

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_moments_pipelines.readers.formats.parquet_pages import text_columns, with_texts
from tests.readers.test_parquet import parquet

ROWS = 1200
# A column starts with a dictionary, outgrows it, and goes on in several plain pages.
SMALL_PAGES = {
    "row_group_size": 500,
    "data_page_size": 500,
    "write_batch_size": 30,
    "dictionary_pagesize_limit": 1500,
}


def words(nulls=0.2, kind=None):
    chance = random.Random(0)
    texts = [f"é{chance.randrange(400)}" * chance.choice([0, 1, 1, 20]) for _ in range(ROWS)]
    return pa.array([None if chance.random() < nulls else text for text in texts], kind or "string")


def decoded(data):
    """The rows, and the columns that Arrow was last asked for."""
    stream, asked = io.BytesIO(data), []
    file = pq.ParquetFile(stream)
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    places = {leaf.path: at for at, leaf in enumerate(file.schema)}

    def by_arrow(names):
        asked[:] = names
        return file.iter_batches(170, columns=names, use_threads=False)

    batches = with_texts(by_arrow, list(places), text_columns(stream, file, groups, places))
    rows = [row for batch in batches for row in batch.to_pylist()]
    assert not stream.closed
    return rows, asked


@pytest.mark.parametrize("nulls", [0, 0.2, 1])
@pytest.mark.parametrize("use_dictionary", [True, False])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("codec", ["none", "snappy", "zstd"])
def test_usual_pages_need_no_arrow(codec, version, use_dictionary, nulls):
    table = pa.table({"a": words(nulls), "b": words(nulls, pa.large_binary())})
    if not nulls:
        table = table.cast(pa.schema([field.with_nullable(False) for field in table.schema]))
    options = {"compression": codec, "data_page_version": version, "use_dictionary": use_dictionary}
    assert decoded(parquet(table, **options, **SMALL_PAGES)) == (table.to_pylist(), [])


@pytest.mark.parametrize("codec", ["uncompressed", "snappy", "zstd"])
def test_pages_of_another_writer_need_no_arrow(codec):
    distinct = [f"user-{row}" if row % 9 else None for row in range(ROWS)]
    frame, file = pl.DataFrame({"a": words().to_pylist(), "b": distinct}), io.BytesIO()
    frame.write_parquet(file, compression=codec, row_group_size=500, data_page_size=500)
    assert decoded(file.getvalue()) == (frame.to_dicts(), [])


def test_other_columns_stay_in_step():
    nested = [{"name": text} for text in words().to_pylist()]
    table = pa.table({"n": range(ROWS), "a": words(), "s": nested, "x.y": words()})
    assert decoded(parquet(table, **SMALL_PAGES)) == (table.to_pylist(), ["n", "s.name", "x.y"])


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "gzip"},
        {"compression": "lz4"},
        {"column_encoding": "DELTA_BYTE_ARRAY", "use_dictionary": False},
        {"column_encoding": "DELTA_LENGTH_BYTE_ARRAY", "use_dictionary": False},
    ],
    ids=str,
)
def test_arrow_reads_unusual_pages(options):
    table = pa.table({"a": words()})
    assert decoded(parquet(table, **options, **SMALL_PAGES)) == (table.to_pylist(), ["a"])


def test_arrow_takes_over_in_the_middle(monkeypatch):
    texts = words().to_pylist()
    texts[700] = "x" * 9000
    monkeypatch.setattr(f"{with_texts.__module__}._MOST_PAGE_BYTES", 8000)
    table = pa.table({"n": range(ROWS), "a": texts})
    assert decoded(parquet(table, **SMALL_PAGES)) == (table.to_pylist(), ["n", "a"])


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("codec", ["none", "snappy"])
def test_damage_is_refused_or_read_as_by_arrow(codec, version):
    table = pa.table({"a": words(kind=pa.binary())[:400]})
    sound = parquet(table, compression=codec, data_page_version=version, **SMALL_PAGES)
    end = pq.read_metadata(io.BytesIO(sound)).row_group(0).column(0).total_compressed_size

    def outcome(read, data):
        try:
            return read(data)
        except (OSError, pa.ArrowException):
            return None

    refused, chance = 0, random.Random(0)
    for _ in range(300):
        data = bytearray(sound)
        data[4 + (at := chance.randrange(end))] ^= 1 << chance.randrange(8)
        expected = outcome(lambda data: pq.ParquetFile(io.BytesIO(data)).read().to_pylist(), data)
        # Damage to a part that is not needed, such as a page's statistics, may go unnoticed.
        assert outcome(lambda data: decoded(data)[0], data) in (expected, table.to_pylist()), at
        refused += expected is None
    assert refused > 10


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.binary()])
def test_long_row_groups_from_the_reader(read, kind):
    values = pa.array([None if row % 7 == 0 else f"user-{row}" for row in range(70_000)], kind)
    reading = read(parquet({"user": values, "n": range(70_000)}, row_group_size=30_000), weight="n")
    assert (reading.items, reading.missing) == (values.drop_null().to_pylist(), 10_000)
