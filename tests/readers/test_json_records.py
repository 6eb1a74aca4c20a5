"""The library's decoder of JSON records."""

import json
import random
from datetime import UTC, datetime

import pyarrow as pa
import pytest

from beam_moments.records import json_arrow
from beam_moments.records.json_records import decode_json
from beam_moments.records.paths import PathError
from tests.readers.random_json import random_record


def decode(records, *paths):
    texts = [json.dumps(r).encode() if isinstance(r, dict) else r for r in records]
    parts, faults = decode_json(pa.array([b"sliced off", *texts], pa.binary())[1:], paths)
    rows = [
        (origin, *row.values())
        for batch, origins in parts
        for origin, row in zip(origins.tolist(), batch.to_pylist(), strict=True)
    ]
    return sorted(rows, key=lambda row: row[0]), dict(faults)


def test_each_record_has_rows_or_a_fault_or_is_blank():
    records = [b'{\n"u": "a"}', None, b"", b'{"u": "b', b'"}', b"[1]", b"{}", b"{}{}", b'{"u": 7}']
    rows, faults = decode(records, "u")
    assert (rows, list(faults)) == ([(0, "a"), (6, None), (8, 7)], [3, 4, 5, 7])
    assert decode([], "u") == decode([None], "u") == ([], {})


def test_a_field_of_many_types_keeps_each_and_nulls_split_nothing():
    values = ["7", 7, None, 7.5, True, 2**64, 2**53 + 1, "x"]
    rows, _ = decode([{"u": u, "n": n} for n, u in enumerate(values)], "u", "n")
    assert [(str(u), type(u) is str, n) for _, u, n in rows] == [
        (str(u), type(u) is str, n) for n, u in enumerate(values)
    ]
    parts, _ = decode_json(pa.array([b'{"u": 1}', b'{"v": "a"}']), ["u", "v"])
    assert [batch.to_pydict() for batch, _ in parts] == [{"u": [1, None], "v": [None, "a"]}]


def test_an_array_gives_a_row_for_each_element_with_the_outer_fields():
    records = [
        {"k": "x", "a": [{"n": 1, "b": [1, 2]}, {"n": 2, "b": []}]},
        {"k": "y"},
        {"k": "z", "a": {"n": 3, "b": 4}},
        {"k": "w", "a": [{"b": [5, {}]}]},
    ]
    rows, faults = decode(records, "a[].b[]", "a[].n", "k")
    assert rows == [
        *[(0, 1, 1, "x"), (0, 2, 1, "x"), (0, None, 2, "x")],
        *[(1, None, None, "y"), (2, 4, 3, "z")],
    ]
    assert faults == {3: "'a[].b[]' is an object, not a single value"}


def test_a_pick_takes_the_first_element_that_fits():
    params = [{"k": 1, "v": "one"}, {"k": "a.b", "v": "first"}, {"k": "a.b", "v": "second"}]
    paths = "p[k=a.b].v", "p[k=1].v", "p[k=none].v"
    assert decode([{"p": params}], *paths) == ([(0, "first", "one", None)], {})


def test_a_key_may_have_brackets_or_dots():
    assert decode([{"t[]": 1, "a.b": {"c": 2}}], "t[]", "a.b.c") == ([(0, 1, 2)], {})


def test_two_arrays_side_by_side_are_refused():
    with pytest.raises(PathError, match="another array"):
        decode([], "new[].id", "old[].id")


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        ({"$oid": "a1"}, "a1"),
        ({"$numberLong": str(2**53 + 1)}, 2**53 + 1),
        ({"$numberDouble": "1.5"}, 1.5),
        ({"$date": "2026-01-01T00:00:00Z"}, "2026-01-01T00:00:00Z"),
        ({"$date": {"$numberLong": "-1000"}}, datetime(1969, 12, 31, 23, 59, 59, tzinfo=UTC)),
        ({"S": "7"}, "7"),
        ({"N": "7"}, 7),
        ({"N": "0.1234567890123450"}, 0.123456789012345),
        ({"N": "1767261600.123456789"}, "1767261600.123456789"),
        ({"$numberDecimal": "12345678901234567.1"}, "12345678901234567.1"),
        ({"$binary": {"base64": "c//S", "subType": "04"}}, "c//S"),
        ({"BOOL": False}, False),
        ({"NULL": True}, None),
    ],
)
def test_typed_json_by_its_plain_names(value, plain):
    item = {"Item": {"m": {"M": {"l": {"L": [value]}}}, "u": value}}
    assert decode([{"u": value}, item], "u") == ([(0, plain), (1, plain)], {})
    assert decode([item], "m.l[]") == ([(0, plain)], {})


def test_what_only_looks_typed_is_an_object():
    _, faults = decode([{"u": {"S": 3}}, {"u": {"N": "north"}}, {"u": {"S": "a", "x": 1}}], "u")
    assert list(faults) == [0, 1, 2]


@pytest.mark.parametrize("path", ["a", "a.b"])
def test_arrow_agrees_wherever_it_answers(monkeypatch, path):
    chance, read_usual, answered = random.Random(0), json_arrow.read_usual, 0
    monkeypatch.setattr(json_arrow, "read_usual", lambda *_: None)
    for _ in range(400):
        # The second is not in the sample that gives the types.
        records = [b'{"a.b": "x"}', random_record(chance), *[b"{}"] * 31]
        if usual := read_usual(pa.array(records, pa.large_binary()), [path]):
            rows = dict(decode(records, path)[0])
            assert usual[0][0].to_pylist() == [rows[at] for at in usual[1]], records[1]
            answered += 1
    assert answered > 100
