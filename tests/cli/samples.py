"""Small files of generated traffic, for the command's tests and for the commands in the docs."""

import json

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from beam_moments_pipelines.traffic import Traffic

START = 1_767_261_600  # 2026-01-01 10:00 UTC


def sample_events():
    """2,400 events over three hours."""
    traffic = Traffic(rate=40, users=400, burst_every=10_800, burst_start=0, burst_length=900)
    batches = [traffic.second(second) for second in range(START, START + 10_800, 180)]
    return pa.Table.from_batches(batches).combine_chunks()


def write_samples(directory):
    events = sample_events()
    rows = events.to_pylist()
    pyarrow.parquet.write_table(events, directory / "events.parquet")
    pyarrow.csv.write_csv(events, directory / "events.csv")
    lines = (json.dumps(row | {"time": row["time"].isoformat()}) + "\n" for row in rows)
    (directory / "events.jsonl").write_text("".join(lines))
    (directory / "access.log").write_text(
        "".join(
            f"192.0.2.{row['bytes'] % 250} - - [{row['time']:%d/%b/%Y:%H:%M:%S} +0000] "
            f'"GET /{row["channel"]} HTTP/1.1" 200 {row["bytes"]} "-" "{row["user"]}"\n'
            for row in rows
        )
    )
    (directory / "book.txt").write_text(
        "".join(f"the {r['channel']} of {r['user']}\n" for r in rows)
    )
    return directory
