import bz2
import gzip
import io
import lzma
import pickle
import random
import sys
import zlib

import pyarrow as pa
import pytest

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers import detection, files
from tests import remote
from tests.readers.reading import read_files

TEXT = "Größe,user\n1,Zoë\n2,€ “x”\n"
ITEMS = ["Zoë", "€ “x”"]
COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_are_detected(read, tiny_pieces, encoding, compress):
    reading = read(compress((TEXT + TEXT[11:] * 20).encode(encoding)), key="größe")
    assert (reading.items, reading.rejects) == (ITEMS * 21, [])
    assert ["Windows-1252" in note for note in reading.notes] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Наташа"), ("shift_jis", "ポーランド")])
def test_other_code_pages_are_asked_for(read, encoding, name):
    data = f"user|n\n{name}|1\n{name}|2\n".encode(encoding)
    with pytest.raises(UsageError, match="--encoding"):
        read(data)
    assert read(data, encoding=encoding).items == [name, name]


def test_a_stray_byte_spoils_only_a_value_that_is_used(read):
    reading = read("user,note\nZoë,a\n".encode() + b"bob,\xe9\n" + b"x,y\n" * 20 + b"Ren\xe9,c\n")
    assert reading.items == ["Zoë", "bob"] + ["x"] * 20
    ((_, line, reason, text),) = reading.rejects
    assert (line, text) == (24, r"Ren\xe9,c")
    assert "--encoding" in reason


def test_a_code_page_that_shows_late_is_found_or_reported(read, monkeypatch):
    monkeypatch.setattr(detection, "HEAD_BYTES", 64)
    assert read(b"user\n" + b"ann\n" * 100 + b"Ren\xe9\n").items[-1] == "René"
    assert read(b"user\n" + b"ann\n" * 2000 + b"Ren\xe9\n").lines == [2002]


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compression_is_told_from_the_contents_and_members_may_be_joined(read, name):
    compress = COMPRESSORS[name]
    assert read(compress(TEXT.encode()) + compress(b"3,bob\n")).items == [*ITEMS, "bob"]


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_truncated_archive_is_an_error_and_not_fewer_rows(read, monkeypatch, name):
    monkeypatch.setattr(detection, "HEAD_BYTES", 64)
    text = "user\n" + random.Random(0).randbytes(100_000).hex("\n", 4)
    with pytest.raises(UsageError, match=r"cannot read .*events\.csv: .*cut short"):
        read(COMPRESSORS[name](text.encode())[:-100])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n \n", "is empty"),
        (gzip.compress(b"", mtime=0), "is empty"),
        (b"PK\x03\x04", "zip archive or an Excel workbook"),
        (bytes(1000), "not text"),
        (random.Random(0).randbytes(5000), "binary data of an unknown kind that starts with cd 07"),
        (b"".join(n.to_bytes(2, "little") for n in range(99)), "not text"),
        (pa.compress(b"user", "lz4", asbytes=True), "compressed with LZ4"),
        (gzip.compress(gzip.compress(b"user")), "compressed twice"),
        (zlib.compress(b"user\n" * 50), "compressed with zlib"),
        (lzma.compress(b"user\n", lzma.FORMAT_ALONE), "compressed with LZMA"),
        (b"\x82\xa4user\xa3ann\xa2ts\xce\x69\x56\x45\xa0" * 99, "MessagePack"),
        (b"\xa1\x64user\x63ann" * 99, "CBOR"),
        (b"r\2\1\0\4\0" + bytes(99), "data of Stata"),
        ((b"\xff\x81\x90\xfe" * 20 + b"\5\n") * 99, "not text"),
        (pickle.dumps([1]), "a Python pickle"),
        (b"SQLite format 3\0" + bytes(99), "an SQLite database"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_without_a_table(read, data, message):
    with pytest.raises(UsageError, match=message) as refusal:
        read(data)
    assert "--encoding" not in str(refusal.value)


def test_zstd_with_a_long_window_is_read_up_to_the_limit(read):
    def frame(window_log):
        # A frame's header with no content size, and one last block that is stored as it is.
        size = (len(b"user\na\n") << 3 | 1).to_bytes(3, "little")
        return b"\x28\xb5\x2f\xfd\0" + bytes([window_log - 10 << 3]) + size + b"user\na\n"

    assert read(frame(31)).items == ["a"]
    with pytest.raises(UsageError, match="its window is over the limit of 2 GiB"):
        read(frame(32))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day").mkdir()
    (tmp_path / "my [1].csv").write_text("user\nbrackets\n")
    (tmp_path / "my 1.csv").write_text("n;user\n1;plain\n")
    (tmp_path / "day" / "a.jsonl").write_text('{"user": "nested"}')
    (tmp_path / "day" / "empty.csv").touch()
    (tmp_path / "day" / "_SUCCESS").write_text("done")
    return tmp_path


@pytest.mark.parametrize(
    ("patterns", "items"),
    [
        (["my [1].csv"], ["brackets"]),
        (["my [12].csv"], ["plain"]),
        (["*.csv"], ["plain", "brackets"]),
        (["**/*.jsonl"], ["nested"]),
        (["day"], ["nested"]),
        (["*.csv", "./my 1.csv"], ["plain", "brackets"]),
    ],
)
def test_names_globs_and_folders(folder, patterns, items):
    assert read_files(*patterns, item="user").items == items


def test_a_pattern_that_matches_nothing_is_an_error(folder):
    with pytest.raises(UsageError, match=r"no file matches \*\.tsv"):
        read_files("*.csv", "*.tsv", item="user")


def test_standard_input(monkeypatch):
    data = gzip.compress(b"user,n\nann,1\nbob\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    reading = read_files("-", item="user")
    assert (reading.items, reading.rejects[0][:2]) == (["ann"], ("standard input", 3))


@pytest.mark.parametrize("root", remote.ROOTS)
@pytest.mark.parametrize("pattern", ["in", "in/", "in/**/*.csv"])
def test_a_remote_tree_is_read_at_every_depth_without_its_hidden_files(root, pattern):
    wanted = ["in/a.csv", "in/x/b.csv", "in/x/y/c.csv"]
    others = ["in/.a.csv", "in/_SUCCESS", "in/.staging/d.csv", "in2/e.csv"]
    remote.put(root, dict.fromkeys(wanted + others, b"user\nann\n"))
    found = files.match(f"{root}/{pattern}")
    assert [file.path for file in found] == [f"{root}/{name}" for name in wanted]


@pytest.mark.parametrize("root", remote.ROOTS)
def test_other_schemes_go_through_beam(root):
    remote.put(root, {"1.csv": b"user\nann\n", "[2].csv": b"user\nbob\n"})
    assert read_files(f"{root}/*.csv", item="user").items == ["ann", "bob"]
    assert read_files(f"{root}/[2].csv", item="user").items == ["bob"]
    with pytest.raises(UsageError, match="cannot read nowhere://x"):
        read_files("nowhere://x", item="user")
