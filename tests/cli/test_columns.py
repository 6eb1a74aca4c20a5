"""Several columns in one role, conditions, calendar windows, and files that are mostly unread."""

import os
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_moments as bm
from beam_moments_pipelines.cli import run_job
from beam_moments_pipelines.readers import blocks, source
from beam_moments_pipelines.runners.job import Job
from tests.readers.test_parquet import parquet, unchecked


def figures(records, *names):
    return [(*(r[name] for name in names), r["F0"]["value"], r["F1"]["value"]) for r in records]


def test_repeated_items_are_the_tuples_that_the_library_counts(cli):
    pairs = [(f"u{n % 3001}", n % 7) for n in range(30_000)] + [("u1", 1)] * 500
    pq.write_table(pa.table(list(zip(*pairs, strict=True)), names=["user", "page"]), "e.parquet")
    flags = "--item user --item page --moments 0 --top 1 --exact --format jsonl"
    (record,) = cli("run e.parquet", flags).records
    expected = bm.MomentsFn(orders=(0,)).create_accumulator().update(pairs).estimate()[0]
    assert not expected.exact
    assert (record["F0"]["value"], record["F0"]["exact_value"]) == (expected.value, 3001 * 7)
    (top,) = record["top"]
    assert top["exact_value"] == pairs.count(tuple(top["item"])) > 0


def test_repeated_keys_are_grouped_as_they_are_printed(cli):
    rows = [("a", 1), ("a", 1.0), ("a", 1.5), ("b", 1), ("b", "null")]
    Path("e.jsonl").write_text("".join(f'{{"u": 1, "s": "{s}", "n": {n}}}\n' for s, n in rows))
    outcome = cli("run e.jsonl --item u --key s --key n --format jsonl")
    assert figures(outcome.records, "key") == [
        (["a", 1], 1, 2),
        (["a", 1.5], 1, 1),
        (["b", 1], 1, 1),
    ]
    assert "1 row with a missing value in u, s or n" in outcome.err


@pytest.mark.parametrize(
    ("flags", "windows"),
    [
        ("--window 1d", [("03-29Z", "03-30Z", 2), ("03-31Z", "04-01Z", 1)]),
        (
            "--window-zone Europe/Berlin --window 1d",
            [("03-29+01", "03-30+02", 1), ("03-30+02", "03-31+02", 1), ("04-01+02", "04-02+02", 1)],
        ),
        ("--window 1mo", [("03-01Z", "04-01Z", 3)]),
        (
            "--window 1mo --window-zone Europe/Berlin",
            [("03-01+01", "04-01+02", 2), ("04-01+02", "05-01+02", 1)],
        ),
    ],
)
def test_calendar_windows_across_a_clock_change(cli, flags, windows):
    Path("e.csv").write_text("u,t\na,2026-03-29 21:59\na,2026-03-29 22:00\na,2026-03-31 22:00\n")
    records = cli("run e.csv --item u --time t --format jsonl", flags).records
    found = [
        (*(re.sub("^2026-|T00:00:00|:00$", "", edge) for edge in (start, end)), events)
        for start, end, _, events in figures(records, "window_start", "window_end")
    ]
    assert found == windows


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--window-zone UTC", "--window-zone needs --window"),
        ("--window 2h --window-zone Asia/Tokyo", "cannot follow the calendar"),
        ("--window 1d --window-zone Mars", "not a time zone"),
        ("--window 1mo --slide 1d", "cannot slide"),
        ("--window 99999w", "the limit of 36600d"),
        ("--weight t --weight u", "one weight"),
        ("--where u=b", "no usable row: the input has 1 row that --where leaves out"),
        ("--strict --lenient", "contradict"),
        ("--pattern (?P<u>.) --header u", "drop --header"),
    ],
)
def test_a_mistake_gets_one_line(cli, flags, cause):
    Path("e.csv").write_text("u,t\na,2026-03-29\n")
    assert cause in cli("run e.csv --item u --time t", flags).refusal


def test_a_file_that_is_mostly_unreadable_stops_the_run_however_it_is_split(cli, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 16)
    monkeypatch.setattr(source, "PIECE_BYTES", 32)
    Path("half.csv").write_text("u,n\n" + "a,1\n" * 20 + "bad\n" * 20)
    Path("most.csv").write_text("u,n\n" + "b,1\n" * 2 + "bad\n" * 3)
    message = cli("run half.csv most.csv --item u --rejects bad.jsonl --save-sketches s").refusal
    assert "3 of the 5 rows of most.csv cannot be read, first most.csv:4: " in message
    assert len(Path("bad.jsonl").read_text().splitlines()) == 23
    assert list(Path().glob("s/*")) == []
    outcome = cli("run half.csv most.csv --item u --lenient --format jsonl")
    assert figures(outcome.records) == [(2, 22)]


def test_a_workers_note_reaches_the_user(cli):
    Path("e.csv").write_text("u,n\na,1\nTotal,1\n")
    assert "e.csv: the row 'Total,1' looks like totals" in cli("run e.csv --item u").err


@pytest.mark.parametrize(
    ("time", "flags", "noted"),
    [
        ("2026-03-01", "", True),
        ("2026-03-01 10:00", "", True),
        ("2026-03-01", "--timezone America/Lima", False),
        ("2026-03-01T10:00:00Z", "", False),
    ],
)
def test_times_without_a_zone_in_local_windows_get_a_note(cli, tmp_path, time, flags, noted):
    (tmp_path / "days.csv").write_text(f"user,day\nann,{time}\n")
    local = "--item user --time day --window 1mo --window-zone America/Lima"
    done = cli("run", tmp_path / "days.csv", f"{local} {flags}")
    assert ("pass --timezone America/Lima" in done.err) == noted


def test_threads_give_what_one_worker_gives(cli, monkeypatch):
    for part in range(6):
        rows = "".join(f"u{n % 37},k{n % 11}\n" for n in range(part * 100, part * 100 + 150))
        Path(f"part{part}.csv").write_text(f"u,k\n{rows}")
    command = "run", *map(str, Path().glob("part*.csv")), "--item u --key k --format jsonl"
    expected = cli(*command, "--direct_num_workers=1").records
    monkeypatch.setattr(run_job, "_BYTES_PER_THREAD", 100)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(3), raising=False)
    workers, run = [], Job.run
    monkeypatch.setattr(
        Job,
        "run",
        lambda job: (
            workers.append(job.pipeline.options.get_all_options()["direct_num_workers"]) or run(job)
        ),
    )
    assert cli(*command).records == expected
    assert (workers, len(expected)) == ([3], 11)


def test_an_item_that_is_not_utf8_is_counted_but_not_shown(cli):
    Path("e.parquet").write_bytes(parquet({"u": unchecked(b"a", b"\xff1", b"a"), "n": [1] * 3}))
    for items in ("--item u", "--item u --item n --top 2"):
        assert figures(cli("run e.parquet --format jsonl", items).records) == [(2, 3)]
    assert (
        "is not UTF-8, though its column is text" in cli("run e.parquet --item u --top 2").refusal
    )


def test_a_quoted_field_needs_no_space_in_a_table_that_has_them(cli):
    Path("e.csv").write_text('u, k\na, x\nb,"x"\n')
    [result] = cli("run e.csv --item u --key k --format jsonl").records
    assert (result["key"], *figures([result])) == ("x", (2, 2))
