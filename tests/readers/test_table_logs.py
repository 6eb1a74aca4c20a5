import io
import json
import subprocess
import sys
import zlib

import deltalake
import pyarrow as pa
import pytest

from beam_moments_pipelines.errors import UsageError
from tests import remote
from tests.readers.reading import read_files


def spark_log(*paths):
    actions = (json.dumps({"path": f"s3a://b/t/{path}", "action": "add"}) for path in paths)
    return "\n".join(["v1", *actions]).encode()


SPARK = {
    "_spark_metadata/0": spark_log("k=1/expired.csv"),
    "_spark_metadata/1.compact": spark_log("k=1/a.csv", "k=x%2520y/b.csv"),
    "_spark_metadata/2": spark_log("k=1/c.csv"),
    "_spark_metadata/.3.tmp": spark_log("k=1/b.csv"),
    **{f"k=1/{name}.csv": f"user\n{name}\n".encode() for name in "abc"},
    "k=x%20y/b.csv": b"user\nd\n",
}


def put(root, files):
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)


def test_only_the_files_that_spark_committed_count(tmp_path):
    put(tmp_path, SPARK)
    remote.put("objects://b/spark", SPARK)
    for root in (tmp_path, "objects://b/spark"):
        reading = read_files(root, item="user")
        assert reading.items == list("acd")
        assert reading.notes[0].endswith("skipped 1 file that its log does not count")
    assert read_files(tmp_path / "k=1/*", item="user").items == list("ac")
    assert read_files(tmp_path / "k=1/b.csv", item="user").items == ["b"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"_spark_metadata/4": spark_log()}, "_spark_metadata/3 is absent or unreadable"),
        ({"_spark_metadata/2": b'v1\n{"pa'}, "_spark_metadata/2 is absent or unreadable"),
        ({"_spark_metadata/3": spark_log("k=1/z.csv")}, "z.csv is in the table's log, but is gone"),
    ],
)
def test_a_log_that_does_not_add_up_is_an_error(tmp_path, change, message):
    put(tmp_path, SPARK | change)
    with pytest.raises(UsageError, match=message):
        read_files(tmp_path, item="user")


@pytest.mark.parametrize(("written", "place"), [("source=web", "copy"), ("t", "k=1/t")])
def test_a_sink_may_have_been_moved(tmp_path, written, place):
    log = spark_log("k=1/a.csv").replace(b"/t/", f"/{written}/".encode())
    files = {"_spark_metadata/0": log, "k=1/a.csv": b"user\na\n", "k=1/b.csv": b"user\nb\n"}
    put(tmp_path / place, files)
    assert read_files(tmp_path / place, item="user").items == ["a"]


def test_links_do_not_hide_the_log(tmp_path):
    # As in a cache that names each file by its contents, so that two of them are one.
    for name, data in (SPARK | {"k=1/c.csv": SPARK["k=1/a.csv"]}).items():
        put(tmp_path, {(blob := f"blobs/{zlib.crc32(data)}"): data})
        (tmp_path / "t" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "t" / name).symlink_to(tmp_path / blob)
    assert sorted(read_files(tmp_path / "t", item="user").items) == list("aad")

    put(table := tmp_path / "real", SPARK)
    (tmp_path / "chosen").mkdir()
    for name in "ab":
        (tmp_path / f"chosen/{name}.csv").symlink_to(table / f"k=1/{name}.csv")
    assert read_files(tmp_path / "chosen", item="user").items == ["a"]
    (table / "k=1").rename(tmp_path / "moved")
    (table / "k=1").symlink_to(tmp_path / "moved")
    assert sorted(read_files(table, item="user").items) == list("acd")


@pytest.fixture
def delta(tmp_path):
    """A table with a deleted row, a checkpoint, and a column that its first files lack."""
    rows = pa.table({"user": list("abcd"), "_land": ["x y/%", "fr", "fr", None]})
    deltalake.write_deltalake(tmp_path, rows, partition_by=["_land"])
    table = deltalake.DeltaTable(tmp_path)
    table.delete("\"user\" = 'b'")
    table.create_checkpoint()
    later = pa.table({"user": ["e"], "_land": ["fr"], "n": [5]})
    deltalake.write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    return tmp_path


def test_a_delta_table_is_read_as_it_is_now(delta):
    files = {str(p.relative_to(delta)): p.read_bytes() for p in delta.rglob("*") if p.is_file()}
    remote.put("objects://b/delta", files)
    for root in (delta, "objects://b/delta"):
        reading = read_files(root, item="user", key="_land")
        rows = sorted(zip(reading.items, reading.column("key"), strict=True))
        assert (rows, reading.missing) == ([("a", "x y/%"), ("c", "fr"), ("e", "fr")], 1)
    reading = read_files(delta, item="user", key="_land", weight="n")
    assert (reading.items, reading.missing) == (["e"], 3)


@pytest.mark.parametrize("path", ["tags[]", "s.y", "list[k=a].v"])
def test_nested_columns_that_older_files_lack_are_missing_there(tmp_path, path):
    deltalake.write_deltalake(tmp_path, pa.table({"s": [{"x": 1}]}))
    later = {"s": [{"x": 1, "y": "b"}], "tags": [["b"]], "list": [[{"k": "a", "v": "b"}]]}
    deltalake.write_deltalake(tmp_path, pa.table(later), mode="append", schema_mode="merge")
    reading = read_files(tmp_path, item=path)
    assert (reading.items, reading.missing) == (["b"], 1)


def commit(delta, *actions):
    (delta / f"_delta_log/{3:020}.json").write_text("\n".join(map(json.dumps, actions)))


@pytest.mark.parametrize("vector", [None, "u", "i"])
def test_deletion_vectors_are_refused_by_name_where_there_are_any(delta, vector):
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    actions = [{"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}]
    if vector:
        log = map(json.loads, (delta / f"_delta_log/{2:020}.json").read_text().splitlines())
        added = next(action["add"] for action in log if "add" in action)
        place = {"storageType": vector, "pathOrInlineDv": "0" * 20, "sizeInBytes": 16}
        actions.append({"add": added | {"deletionVector": place | {"cardinality": 1}}})
    commit(delta, *actions)
    if vector:
        with pytest.raises(UsageError, match="Delta Lake table with deletion vectors"):
            read_files(delta, item="user")
    else:
        assert sorted(read_files(delta, item="user").items) == list("acde")


def test_column_mapping_is_refused_by_name(tmp_path):
    mapped = {"delta.columnMapping.mode": "name"}
    deltalake.write_deltalake(tmp_path, pa.table({"user": ["a"]}), configuration=mapped)
    with pytest.raises(UsageError, match="with column mapping"):
        read_files(tmp_path, item="user")


def test_without_deltalake_the_extra_is_named(delta, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(UsageError, match=r"beam-moments\[delta\]"):
        read_files(delta, item="user")


def test_the_command_ends_well_after_reading_one(delta):
    command = [sys.executable, "-m", "beam_moments_pipelines", "run", delta, "--item", "user"]
    assert json.loads(subprocess.check_output([*command, "--format=jsonl"]))["F1"]["value"] == 4


def test_standard_input_is_no_part_of_the_table_around_it(delta, monkeypatch):
    monkeypatch.chdir(delta)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"user\nz\n")))
    (delta.parent / "other.csv").write_text("user\ny\n")
    assert read_files("-", "../other.csv", item="user").items == list("zy")
