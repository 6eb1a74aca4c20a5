import io
from datetime import UTC, date, datetime, time
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers import source

MOMENT = datetime(2010, 12, 31, 20, 26, 5)


def parquet(columns, **options):
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns), buffer, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "values",
    [
        pa.array(["007", "", None]),
        pa.array(["a", "b", None], pa.large_string()),
        pa.array(["a", "a", None]).dictionary_encode(),
        pa.array([2**64 - 1, 0, None], pa.uint64()),
        pa.array([b"\xff", b"a", None]),
        pa.array([Decimal("1.50"), Decimal(2), None]),
        pa.array([date(2010, 1, 1), date(1960, 1, 1), None]),
    ],
    ids=lambda values: str(values.type),
)
def test_items_keep_their_values(read, values):
    reading = read(parquet({"USER": values, "other": [[1]] * 3}), "no-suffix", nulls=("NA", "-1"))
    assert (reading.items, reading.missing) == (values.to_pylist()[:2], 1)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        *((pa.array([MOMENT], pa.timestamp(unit)), "19:26:05") for unit in ("s", "ms", "us", "ns")),
        (pa.array([MOMENT.replace(tzinfo=UTC)], pa.timestamp("ms", "Asia/Tokyo")), "20:26:05"),
        (pa.array([date(2011, 1, 1)]), "23:00:00"),
        (pa.array([1293827165], pa.int32()), "20:26:05"),
        (pa.array([1293827165000000001], pa.uint64()), "20:26:05"),
        (pa.array([1293827165000.0]), "20:26:05"),
        (pa.array([Decimal("1293827165.5")]), "20:26:05.500000"),
        (pa.array(["31.12.2010 20:26"]).dictionary_encode(), "19:26:00"),
        (pa.array([b"2010-12-31T20:26:05Z"]), "20:26:05"),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_time_types(read, values, expected):
    reading = read(parquet({"user": [1], "t": values}), "e", time="t", timezone="Europe/Berlin")
    assert reading.times == [f"2010-12-31T{expected}"]
    assert reading.batches[0]["time"].type == pa.timestamp("us", "UTC")


def test_a_date_column_and_a_time_column(read):
    data = parquet({"user": [1], "d": [MOMENT.date()], "t": [MOMENT.time()]})
    assert read(data, "e.parquet", time=("t", "d")).times == [MOMENT.isoformat()]


def test_int96_times_do_not_wrap(read):
    data = parquet({"user": [1], "t": [datetime(2500, 1, 1)]}, use_deprecated_int96_timestamps=True)
    assert read(data, "e.parquet", time="t").times == ["2500-01-01T00:00:00"]


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Tokyo"])
@pytest.mark.parametrize("far", [10**15, 2**63 - 1, -(2**63)])
def test_times_out_of_range_are_rejected(read, zone, far):
    times = pa.array([0, far], pa.timestamp("ms", zone))
    reading = read(parquet({"user": [1, 2], "t": times}), "e.parquet", time="t")
    assert (reading.items, reading.lines) == ([1], [2])


def test_rejects_have_their_row_number_across_pieces(read, monkeypatch):
    monkeypatch.setattr(source, "PIECE_ROWS", 20)
    weights = [None if row == 76 else float("nan") if row in (0, 77) else 1.0 for row in range(100)]
    data = parquet({"user": range(100), "n": weights}, row_group_size=10)
    reading = read(data, "e.parquet", weight="n")
    assert (reading.pieces, reading.lines, reading.missing) == (5, [1, 78], 1)
    assert reading.items == [row for row in range(100) if row not in (0, 76, 77)]
    assert reading.rejects[1].text == "user=77, n=nan"


@pytest.mark.parametrize("name", ["flat", "user.id"])
def test_repetitive_strings_stay_dictionaries(read, name):
    values = ["ann", "NA", None, "bob"] * 10_000
    columns = {"flat": values, "user": [{"id": value, "age": 1} for value in values]}
    reading = read(parquet(columns, row_group_size=20_000), "e", item=name, nulls=("NA",))
    assert all(pa.types.is_dictionary(batch["item"].type) for batch in reading.batches)
    assert (reading.items, reading.missing) == (["ann", "bob"] * 10_000, 20_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"item": "nobody"}, r"the columns are user, tags\[\], clock"),
        ({"item": "tags"}, "has the type list"),
        ({"time": "clock"}, "which --time cannot use"),
    ],
)
def test_wrong_columns(read, options, message):
    with pytest.raises(UsageError, match=message):
        read(parquet({"user": [1], "tags": [[1]], "clock": [time(8)]}), "e.parquet", **options)


def test_a_truncated_file_is_refused(read):
    with pytest.raises(UsageError, match=r"cannot read .*e\.parquet"):
        read(parquet({"user": [1]})[:-20], "e.parquet")


def test_int96_times_are_instants(read):
    columns = {"tags": [["x"]], "user": ["a"], "t": [MOMENT]}
    data = parquet(columns, use_deprecated_int96_timestamps=True)
    assert read(data, time="t", timezone="+05:00").times == [MOMENT.isoformat()]
    assert read(parquet(columns), time="t", timezone="+05:00").times == ["2010-12-31T15:26:05"]


def unchecked(*values):
    return pa.array(values, pa.binary()).view(pa.string())


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
def test_text_that_is_not_utf8_is_bytes(read, kind):
    day = b"2024-01-01"
    columns = {
        "user": list("abcde"),
        "k": unchecked("é".encode(), b"\xe9", b"c", b"d", b"e").cast(kind),
        "t": unchecked(day, day, b"\xff", day, day).cast(kind),
        "n": unchecked(b"1", b"2", b"3", b"\xff", None).cast(kind),
    }
    reading = read(parquet(columns), key="k", time="t", weight="n")
    assert (reading.items, reading.column("key")) == (["a", "b"], ["é", "\\xe9"])
    assert (reading.column("weight"), reading.lines, reading.missing) == ([1, 2], [3, 4], 1)
