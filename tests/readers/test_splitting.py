import tracemalloc

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyarrow import csv, parquet

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers import ReadOptions, blocks, source
from beam_moments_pipelines.readers.plan import make_plan
from tests.readers.reading import read_files

LOG = '{} - - [17/May/2015:10:05:03 +0000] "GET / HTTP/1.1" 200 5'
FORMATS = {
    "e.csv": ("\ufeffTitle\nn,ip\n", '"x\n1,y\n",{}'),
    "e.jsonl": ("\ufeff", '{{"ip": "{}"}}'),
    "e.log": ("", LOG),
}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("name", FORMATS)
def test_a_split_file_loses_nothing_and_knows_its_lines(read, tiny_pieces, name, ending):
    text, row = FORMATS[name]
    bad_lines = []
    for number in range(60):
        text += row.format(f"u{number}") + "\n"
        if number % 7 == 3:
            bad_lines.append(text.count("\n") + 1)
            text += "broken\n"
    reading = read(text.replace("\n", ending), name, item="ip")
    assert reading.pieces > 5
    assert reading.items == [f"u{number}" for number in range(60)]
    assert reading.lines == bad_lines


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
@given(
    parts=st.lists(st.sampled_from([*'a,"\n\r', '"b\n"', "c,d\n", ',"e"\r\n']), max_size=40),
    delimiter=st.sampled_from(",\t"),
    block=st.integers(1, 20),
    piece=st.integers(1, 30),
    most=st.none() | st.integers(1, 5),
)
def test_damaged_tables_read_the_same_under_any_split(read, parts, delimiter, block, piece, most):
    text = ("n,user\n" + "1,x\n" * 3 + "".join(parts)).replace(",", delimiter)
    whole = read(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_BYTES", block)
        patch.setattr(source, "PIECE_BYTES", piece)
        split = read(text, most=most)
    assert not most or split.pieces <= most
    assert (split.items, split.rejects, split.missing) == (
        whole.items,
        whole.rejects,
        whole.missing,
    )


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("e.csv", "user\na\n", "\n"),
        ("e.csv", 'user\na\n"\n', '"\n'),
        ("e.jsonl", '{"user": 1}\n\n{"user": "', '"}\n'),
        ("e.json", '[{"user": 1},\n\n{"user": "', '"}]'),
    ],
)
def test_a_record_may_reach_the_limit_but_not_pass_it(read, name, start, end):
    size = blocks.MAX_RECORD_BYTES - 20
    assert len(read(start + "x" * size + end, name).items[1]) >= size
    with pytest.raises(UsageError, match="line 3: the record is longer than the limit of 16 MiB"):
        read(start + "x" * (size + 40) + end, name)


@pytest.mark.parametrize(
    ("name", "start", "row", "end"),
    [
        ("e.csv", "n,ip\n", '1,"a\nb"\n', ""),
        ("e.jsonl", "", '{"ip": "a"}\n', ""),
        ("e.json", "[", '{"ip": "a"},', "]"),
        ("e.log", "", LOG.format("a") + "\n", ""),
    ],
)
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, name, start, row, end):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1 << 14)
    options = ReadOptions(item="ip")

    def peak(size):
        (tmp_path / name).write_text(start + row * (size // len(row)) + end)
        ((file, clock),) = make_plan([str(tmp_path / name)], options).inputs
        before = pa.total_allocated_bytes()
        tracemalloc.start()
        try:
            chunks = (chunk for piece in file.split() for chunk in file.read(piece, options, clock))
            arrow = max(pa.total_allocated_bytes() - before for _ in chunks)
            return arrow + tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small = peak(100_000)
    assert peak(1_000_000) < 1.5 * small


def test_blocks_of_a_local_file_end_at_lines_and_lose_none(read, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 70_000)
    monkeypatch.setattr(source, "PIECE_BYTES", 150_000)
    users = [str(n) * (9000 if n % 5000 == 4999 else 1) for n in range(40_000)]
    reading = read("\r\n".join(["user,n", *(f"{user},1" for user in users), "bad"]))
    assert (reading.items, reading.lines, reading.pieces > 2) == (users, [40_002], True)


@pytest.mark.parametrize("most", [1, 2, 3, 7])
@pytest.mark.parametrize("name", ["e.csv", "e.parquet"])
def test_each_of_a_few_workers_gets_one_even_piece(tmp_path, monkeypatch, name, most):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 400)
    monkeypatch.setattr(source, "PIECE_BYTES", 200)
    path, table = tmp_path / name, pa.table({"user": [f"u{n:04}" for n in range(2100)]})
    if name == "e.csv":
        csv.write_csv(table, path)
    else:
        parquet.write_table(table, path, row_group_size=50)
    ((file, _),) = make_plan([str(path)], ReadOptions(item="user")).inputs
    sizes = [piece.size for piece in file.split(most)]
    assert sizes == pytest.approx([file.file.size / most] * most, abs=100 * most)
    assert read_files(path, most=most, item="user").items == table["user"].to_pylist()
