"""Keeps a small sketch of each hour's users, and gets each day's distinct users from those alone.

Hourly distinct counts cannot be added, since users come back. Hourly sketches can be merged, and
the result is the very sketch that the whole day would have given.
"""

import sys
import tempfile
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows, GlobalWindows

import beam_moments as bm
from beam_moments_pipelines.traffic import Traffic

HOUR = 3600
HOURLY_SCHEMA = pa.schema([("day", pa.string()), ("hour", pa.int8()), ("users", pa.binary())])


@beam.ptransform_fn
def SketchHours(events: Any) -> Any:
    """Events → one row for each hour, for any table that has a column of bytes."""
    return (
        events
        | bm.Approximate.Globally(
            bm.SketchFn(bm.DistinctCountFn()),
            item="user",
            timestamp="time",
            window=FixedWindows(HOUR),
        )
        | beam.Map(hourly_row)
        | beam.WindowInto(GlobalWindows())
    )


def hourly_row(sketch: bytes, window: Any = beam.DoFn.WindowParam) -> dict[str, Any]:
    start = window.start.to_utc_datetime()
    return {"day": start.date().isoformat(), "hour": start.hour, "users": sketch}


@beam.ptransform_fn
def UsersPerDay(hourly_rows: Any) -> Any:
    """Rows from `SketchHours` → ``(day, Estimate)``."""
    return (
        hourly_rows
        | beam.Map(lambda row: (row["day"], row["users"]))
        | beam.CombinePerKey(bm.MergeSketchesFn())
        | beam.MapTuple(lambda day, sketch: (day, bm.load_sketch(sketch).estimate()))
    )


def events_of_hour(hour: int) -> pa.RecordBatch:
    """The first ten seconds of the hour stand in for all of it."""
    return Traffic().between(hour * HOUR, hour * HOUR + 10)


def run(directory: str, beam_args: list[str]) -> None:
    flags = ["--runner=FnApiRunner", *beam_args]
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        (
            pipeline
            | beam.Create(range(48))
            | beam.Map(events_of_hour)
            | SketchHours()
            | beam.io.WriteToParquet(f"{directory}/hours", HOURLY_SCHEMA)
        )
    # Any time later, and without the events:
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        (
            pipeline
            | beam.io.ReadFromParquet(f"{directory}/hours*")
            | UsersPerDay()
            | beam.MapTuple(lambda day, users: print(f"{day}: {users.value:,.0f} users"))
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(scratch, sys.argv[1:])
