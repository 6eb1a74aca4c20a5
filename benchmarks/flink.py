"""`Approximate` beside `WindowInto` and a plain CombineFn, on Flink in streaming mode.

    tests/engines/run.sh python -m benchmarks.flink

Both count the distinct users of 8 channels in fixed windows, from the same dict rows, on one
standalone cluster with parallelism 2, one Python worker process and Beam's default bundle limits.

- Throughput is events over the time from the first event's creation to the last result, so it
  leaves out the job's start-up. The two take turns, and the median run counts.
- Delay is the time from the source moving its watermark past a window's end to the window's last
  result, with 1,000 events a second in windows of one second.
"""

import argparse
import logging
import statistics
import tempfile
import time
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows, TimestampedValue

import beam_moments as bm
from tests.engines.flink_cluster import FlinkCluster
from tests.engines.live_job import Feed, Results

CHANNELS = 8
WINDOWS = 10
SHARDS = 8
LIVE_RATE = 1000
WARM_UP_WINDOWS = 3


def approximate(rows):
    return rows | bm.Approximate.PerKey(
        bm.DistinctCountFn(), key="channel", item="user", timestamp="time", window=FixedWindows(1)
    )


def plain(rows):
    def stamp(row):
        return TimestampedValue((row["channel"], row["user"]), row["time"])

    return (
        rows
        | beam.Map(stamp).with_output_types(tuple[str, str])
        | beam.WindowInto(FixedWindows(1))
        | beam.CombinePerKey(bm.DistinctCountFn())
    )


WAYS = {"WindowInto + CombinePerKey": plain, "Approximate.PerKey": approximate}


def make_rows(numbers, per_window):
    for number in numbers:
        user, channel = f"user{number % 50_021}", f"channel{number % CHANNELS}"
        yield {"user": user, "channel": channel, "time": number / per_window}


def clocked(element):
    return time.time(), element


def throughput(flink, way, events):
    """Events a second, and the answers."""

    def shard_rows(shard):
        yield beam.pvalue.TaggedOutput("began", time.time())
        numbers = range(shard * events // SHARDS, (shard + 1) * events // SHARDS)
        yield from make_rows(numbers, events / WINDOWS)

    results = Results(tempfile.mkdtemp(dir=flink.folder))
    with beam.Pipeline(options=PipelineOptions(flink.args(streaming=True))) as pipeline:
        source = beam.FlatMap(shard_rows).with_outputs("began", main="rows")
        rows, began = pipeline | beam.Create(range(SHARDS)) | source
        results.keep("began", began)
        results.keep("counts", way(rows) | beam.Map(clocked))
    counts = results["counts"]
    seconds = max(pane.value[0] for pane in counts) - min(pane.value for pane in results["began"])
    return events / seconds, sorted((pane.start, pane.value[1]) for pane in counts)


def delays(flink, way, windows):
    """Seconds from each window's close to its last result."""
    folder = tempfile.mkdtemp(dir=flink.folder)
    feed, results = Feed(folder), Results(folder)
    args = flink.args(streaming=True, checkpointing_interval=10_000)
    pipeline = beam.Pipeline(options=PipelineOptions(args))
    results.keep("counts", way(feed.read(pipeline)) | beam.Map(clocked))
    flink.submit(pipeline)
    feed.send(watermark=0)
    feed.wait_until_read()
    steps = []
    for second in range(WARM_UP_WINDOWS + windows):
        rows = make_rows(range(second * LIVE_RATE, (second + 1) * LIVE_RATE), LIVE_RATE)
        steps.append(feed.send(((row, row["time"]) for row in rows), watermark=second + 1))
        time.sleep(1)
    counts = results.wait_for("counts", len(steps) * CHANNELS)
    flink.cancel_jobs()
    return [
        max(pane.value[0] for pane in counts if pane.start == second) - min(feed.times_read(step))
        for second, step in enumerate(steps)
    ][WARM_UP_WINDOWS:]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=400_000, help="in each throughput run")
    parser.add_argument("--runs", type=int, default=3, help="of each way, for throughput")
    parser.add_argument("--windows", type=int, default=15, help="whose delay is measured")
    args = parser.parse_args()
    logging.disable(logging.WARNING)

    with tempfile.TemporaryDirectory() as folder, FlinkCluster(Path(folder), tuned=True) as flink:
        for way in WAYS.values():
            throughput(flink, way, args.events // 10)  # Warms Java's compiler.
        rates = {name: [] for name in WAYS}
        for _ in range(args.runs):
            answers = []
            for name, way in WAYS.items():
                rate, answer = throughput(flink, way, args.events)
                rates[name].append(rate)
                answers.append(answer)
            if answers[0] != answers[1]:
                raise SystemExit("The two ways gave different answers, so their speed is moot.")
        waits = {name: delays(flink, way, args.windows) for name, way in WAYS.items()}
        version = flink.rest("overview")["flink-version"]

    print(f"Flink {version}, Beam {beam.__version__}, {args.events:,} events, {args.runs} runs\n")
    print("| Pipeline | Events/s | Slowest to fastest | Speed-up | Median delay | Longest delay |")
    print("|---|--:|--:|--:|--:|--:|")
    baseline = statistics.median(next(iter(rates.values())))
    for name, runs in rates.items():
        rate = statistics.median(runs)
        print(
            f"| {name} | {rate:,.0f} | {min(runs):,.0f} to {max(runs):,.0f} "
            f"| {rate / baseline:.1f}× | {statistics.median(waits[name]):.2f} s "
            f"| {max(waits[name]):.2f} s |"
        )


if __name__ == "__main__":
    main()
