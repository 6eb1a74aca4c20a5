import gzip
import io
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import fastavro
import pytest

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers.formats import avro as avro_format


def record(fields, name="Event"):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": field, "type": kind} for field, kind in fields.items()],
    }


def avro(fields, rows, **options):
    buffer = io.BytesIO()
    fastavro.writer(buffer, record(fields), rows, sync_marker=bytes(range(16)), **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("string", "007"),
        ("long", 2**63 - 1),
        ("bytes", b"\xff"),
        ({"type": "enum", "name": "Colour", "symbols": ["RED"]}, "RED"),
        ({"type": "int", "logicalType": "date"}, date(2020, 1, 2)),
        ({"type": "string", "logicalType": "uuid"}, uuid.UUID(int=7)),
        ({"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 1}, Decimal("1.5")),
    ],
)
def test_items_keep_their_values(read, kind, value):
    reading = read(avro({"USER": ["null", kind]}, [{"USER": value}, {"USER": None}]), "no-suffix")
    assert (reading.items, reading.missing) == ([value], 1)


def test_a_union_keeps_its_types_apart(read):
    values = [2**53 + 1, 0.5, "7", b"7"]
    data = avro({"user": ["long", "double", "string", "bytes"]}, [{"user": v} for v in values])
    assert read(data, "e.avro").items == values


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2"])
def test_nested_records_times_and_rejects(read, monkeypatch, codec):
    monkeypatch.setattr(avro_format, "_BATCH_ROWS", 4)
    fields = {
        "owner": record({"id": "long", "boss": ["null", "Person"]}, "Person"),
        "user": ["null", "Person"],
        "t": {"type": "long", "logicalType": "timestamp-millis"},
        "n": "string",
    }
    person, time = {"id": 7, "boss": None}, datetime(2020, 1, 2, tzinfo=UTC)
    rows = [
        {"owner": person, "user": person if n else None, "t": time, "n": "x" if n == 6 else "2"}
        for n in range(10)
    ]
    data = gzip.compress(avro(fields, rows, codec=codec, sync_interval=20))
    reading = read(data, "e.avro.gz", item="user.id", time="t", weight="n", timezone="+05:00")
    assert (reading.items, reading.missing, reading.lines) == ([7] * 8, 1, [7])
    assert reading.times == ["2020-01-02T00:00:00"] * 8


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ("usr", "the columns are user, "),
        ("tags", "which --item cannot use"),
        ("clock", "which --item cannot use"),
    ],
)
def test_wrong_columns(read, item, message):
    clock = {"type": "int", "logicalType": "time-millis"}
    fields = {"user": "int", "tags": {"type": "array", "items": "int"}, "clock": clock}
    with pytest.raises(UsageError, match=message):
        read(avro(fields, [{"user": 1, "tags": [], "clock": 5}]), "e.avro", item=item)


@pytest.mark.parametrize("lost", [1, 16, 17, 500, 1950])
def test_a_truncated_file_is_an_error_and_not_fewer_rows(read, lost):
    data = avro({"user": "long"}, [{"user": n} for n in range(1000)])
    with pytest.raises(UsageError, match=r"e\.avro: cannot read .*cut short"):
        read(data[:-lost], "e.avro")


@pytest.mark.parametrize("unit", [("millis", 10**3), ("micros", 10**6), ("nanos", 10**9)])
@pytest.mark.parametrize(("kind", "hour"), [("timestamp", "10"), ("local-timestamp", "05")])
def test_only_local_times_take_the_zone(read, unit, kind, hour):
    fields = {"user": "int", "t": ["null", {"type": "long", "logicalType": f"{kind}-{unit[0]}"}]}
    data = avro(fields, [{"user": 1, "t": 36_000 * unit[1]}])
    assert read(data, time="t", timezone="+05:00").times == [f"1970-01-01T{hour}:00:00"]


def test_a_value_beyond_python_matters_only_where_it_is_used(read):
    inner = record({"id": "int", "end": {"type": "long", "logicalType": "timestamp-millis"}}, "a.U")
    data = avro({"user": inner}, [{"user": {"id": 1, "end": end}} for end in (0, 2**63 - 1)])
    assert read(data, item="user.id").items == [1, 1]
    reading = read(data, item="user.id", time="user.end")
    assert (reading.items, reading.lines) == ([1], [2])


def test_each_record_of_a_union_has_its_own_unit_of_time(read):
    kinds = [
        record({"id": "long", "t": {"type": "long", "logicalType": f"timestamp-{unit}"}}, unit)
        for unit in ("millis", "micros")
    ]
    event = {"id": 1, "t": datetime(2026, 1, 1, tzinfo=UTC)}
    data = avro({"e": kinds}, [{"e": (unit, event)} for unit in ("millis", "micros")])
    assert read(data, item="e.id", time="e.t").times == ["2026-01-01T00:00:00"] * 2


def test_a_pick_needs_a_field_to_go_by(read):
    pairs = {"type": "array", "items": record({"k": "string", "v": "string"}, "Pair")}
    data = avro({"d": pairs}, [{"d": [{"k": "p", "v": "x"}]}])
    assert read(data, item="d[k=p].v").items == ["x"]
    with pytest.raises(UsageError, match="no single value 'kk' to pick one by"):
        read(data, item="d[kk=p].v")
