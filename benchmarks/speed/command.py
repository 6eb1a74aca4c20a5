"""`beam-moments run` on a large Parquet file, beside only reading it and beside DuckDB."""

import json
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import beam_moments as bm
from benchmarks.speed.events import Events, check
from benchmarks.speed.timing import medians, run_command

ROWS = 50_000_000
_COMMAND = Path(sys.executable).with_name("beam-moments")

_READ = """
import sys, pyarrow.parquet as pq
print(sum(map(len, pq.ParquetFile(sys.argv[1]).iter_batches(columns=["user"]))))
"""
_DUCKDB = """
import sys, duckdb
duckdb.sql("set enable_progress_bar = false")
counts = 'select count(*)::double as f from read_parquet(?) group by "user"'
moments = f"select count(*), sum(f), sum(f * f), sum(f * f * f) from ({counts})"
print(*duckdb.execute(moments, [sys.argv[1]]).fetchone())
"""


def _write(path, events):
    batches = events.batches(text=True)
    first = next(batches)
    with pq.ParquetWriter(path, first.schema) as writer:
        group = [first]
        for batch in batches:
            if len(group) == 16:
                writer.write_table(pa.Table.from_batches(group))
                group = []
            group.append(batch)
        writer.write_table(pa.Table.from_batches(group))


def _run(path, *flags):
    arguments = ["--item", "user", "--moments", "0,2,3", "--format", "jsonl", *flags]
    return lambda: run_command(_COMMAND, "run", path, *arguments)


def large_file(shape):
    """Runs of ours, of ours with two workers, of pyarrow and of DuckDB."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.parquet")
        _write(path, Events(shape, ROWS))
        runs = ours, both_cores, read, duckdb = medians(
            _run(path),
            _run(path, "--direct_num_workers=2", "--direct_running_mode=multi_processing"),
            lambda: run_command(sys.executable, "-c", _READ, path),
            lambda: run_command(sys.executable, "-c", _DUCKDB, path),
        )
    truth = list(map(float, duckdb.results.split()))
    if not int(read.results) == truth[1] == ROWS:
        raise SystemExit("a peer did not read every row")
    for run in (ours, both_cores):
        for order in (0, 2, 3):
            check(bm.Estimate(**json.loads(run.results)[f"F{order}"]), truth[order])
    return runs


def start_up():
    """Runs of `--help`, of a ten-row file, and of importing Beam alone."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.parquet")
        _write(path, Events("distinct", 10))
        return medians(
            lambda: run_command(_COMMAND, "run", "--help"),
            _run(path),
            lambda: run_command(sys.executable, "-c", "import apache_beam"),
        )
