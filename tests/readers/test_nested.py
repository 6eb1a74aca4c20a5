"""A path means the same in every format that has lists."""

import gzip
import io
import json
from functools import partial

import polars
import pyarrow as pa
import pyarrow.orc
import pytest

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers import ReadOptions, RecordParser
from tests.readers.test_avro import avro, record
from tests.readers.test_parquet import parquet


def params(**values):
    return [{"key": key, "value": value} for key, value in values.items()]


RECORDS = [
    {"op": "a", "p": params(x=1, y=2), "d": [{"n": "1", "t": ["u", "v"]}, {"n": "2", "t": []}]},
    {"op": "b", "p": None, "d": None},
    {"op": "c", "p": params(y=3), "d": [None, {"n": "3", "t": [None, "w"]}]},
    {"op": "d", "p": params(x=4), "d": [{"n": "4", "t": ["x"]}, {"n": "bad", "t": ["y"]}]},
]


def array(items):
    return ["null", {"type": "array", "items": ["null", items]}]


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def arrow(new, table):
    def write(buffer):
        with new(buffer, table.schema) as writer:
            writer.write_table(table, 3)

    return written(write)


TABLE = pa.Table.from_pylist(RECORDS)
FILES = {
    "json": "\n".join(map(json.dumps, RECORDS)),
    "parquet": parquet(TABLE, row_group_size=3),
    "orc": written(lambda buffer: pyarrow.orc.write_table(TABLE, buffer)),
    "arrow file": arrow(pa.ipc.new_file, TABLE),
    "arrow stream": arrow(pa.ipc.new_stream, TABLE),
    "joined streams": gzip.compress(
        arrow(pa.ipc.new_stream, TABLE[:1]) + arrow(pa.ipc.new_stream, TABLE[1:])
    ),
    "avro": avro(
        {
            "op": "string",
            "p": array(record({"key": "string", "value": "long"}, "Param")),
            "d": array(record({"n": "string", "t": array("string")}, "Element")),
        },
        RECORDS,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_elements_come_with_their_outer_fields(read, name):
    reading = read(FILES[name], "e", item="D[].T[]", key="op", weight="d[].n")
    rows = [tuple(row.values()) for batch in reading.batches for row in batch.to_pylist()]
    assert rows == [("u", "a", 1), ("v", "a", 1), ("w", "c", 3)]
    assert (reading.missing, reading.lines) == (4, [4])
    assert read(FILES[name], "e", item="op").items == list("abcd")


@pytest.mark.parametrize("name", FILES)
def test_a_pick_gives_one_value(read, name):
    reading = read(FILES[name], "e", item="p[key=y].value", key="d[].n")
    assert (reading.items, reading.column("key")) == ([2, 2, 3], ["1", "2", "3"])
    assert read(FILES[name], "e", item="d[n=3].t[]").items == ["w"]


@pytest.mark.parametrize("name", FILES)
def test_messages_list_the_paths(read, name):
    with pytest.raises(UsageError, match=r"are op, p\[\].key, p\[\].value, d\[\].n, d\[\].t\[\]$"):
        read(FILES[name], "e", item="user")


def test_a_map_is_a_list_of_its_entries(read):
    maps = pa.array([[("a", 1), ("b", 2)], None, [("b", 3)]], pa.map_(pa.string(), pa.int64()))
    data = parquet({"m": maps, "m[]x": [7, 8, 9]})
    assert read(data, item="m[key=b].value").items == [2, 3]
    assert read(data, item="m[].key").items == ["a", "b", "b"]
    assert read(data, item="m[]x").items == [7, 8, 9]
    with pytest.raises(UsageError, match="no single value 'name' to pick"):
        read(data, item="m[name=b].value")
    with pytest.raises(UsageError, match=r"name its elements, as in 'm\[\].key'"):
        read(data, item="m")


@pytest.mark.parametrize("name", ["orc", "arrow file", "arrow stream"])
def test_a_truncated_file_is_an_error_and_not_fewer_rows(read, name):
    with pytest.raises(UsageError, match="cut short"):
        read(FILES[name][:-30], "e", item="op")


def test_text_that_starts_as_orc_does_is_text(read):
    assert read("ORCID,user\n1,a\n").items == ["a"]


def test_only_arrays_cannot_lie_side_by_side(read):
    for data in FILES.values():
        with pytest.raises(UsageError, match="another array"):
            read(data, "e", item="p[].key", key="d[].n")
    with pytest.raises(UsageError, match="another array"):
        RecordParser(ReadOptions(item="p[]", key="d[]"))
    assert read("p[],d[]\na,b\n", item="p[]", key="d[]").items == ["a"]


def test_text_as_polars_writes_it(read):
    buffer = io.BytesIO()
    polars.from_arrow(TABLE).write_ipc(buffer)
    reading = read(buffer.getvalue(), item="d[].t[]", key=("op", "p[key=y].value"))
    assert (reading.items, reading.column("key")) == (list("uvw"), list("aac"))


@pytest.mark.parametrize("kind", [polars.Categorical, polars.Enum(["p", "q"])], ids=str)
def test_categories_as_polars_writes_them(read, kind):
    columns = {"c": ["p", "q", None, "p"], "d": [[{"k": k, "v": "q"}] for k in "ppqq"]}
    types = {"c": kind, "d": polars.List(polars.Struct({"k": kind, "v": kind}))}
    data = written(polars.DataFrame(columns).cast(types).write_ipc)
    assert read(data, item="c", key="c").column("key") == list("pqp")
    reading = read(data, item="d[k=p].v", key="c")
    assert (reading.items, reading.column("key")) == (list("qq"), list("pq"))


def test_orc_is_not_refused_for_a_field_that_is_not_used(read):
    never = pa.array([253_402_214_400], pa.timestamp("s"))
    table = pa.table({"s": pa.StructArray.from_arrays([pa.array([7]), never], ["id", "until"])})
    assert read(written(partial(pyarrow.orc.write_table, table)), item="s.id").items == [7]
    dotted = pa.table({"s": [{"a.b": 7}]})
    assert read(written(partial(pyarrow.orc.write_table, dotted)), item="s.a.b").items == [7]
