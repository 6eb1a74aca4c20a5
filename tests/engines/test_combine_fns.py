"""Every CombineFn, plain and through `Approximate`, on Flink, Prism and the direct runner."""

import collections
import math

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows, TimestampedValue

import beam_moments as bm
from tests.engines.live_job import Results

MINUTES = FixedWindows(60)
SHARDS = 12
# Under 200 random intervals are checked in all, so a false alarm has a chance below 2e-4.
DELTA = 1e-6
# Sizes are small enough that every sketch outgrows its exact table.
ORDER_FREE = {
    "MomentsFn": bm.MomentsFn(orders=(0, 1, 2), epsilon=0.3),
    "DistinctCountFn": bm.DistinctCountFn(epsilon=0.1),
    "MinHashFn": bm.MinHashFn(epsilon=0.2),
    "CvmFn": bm.CvmFn(epsilon=0.4),
    "TugOfWarFn": bm.TugOfWarFn(epsilon=0.3),
    "GaussianProjectionFn": bm.GaussianProjectionFn(epsilon=0.3),
    "SketchFn": bm.SketchFn(bm.DistinctCountFn(epsilon=0.1)),
}
ORDER_DEPENDENT = {
    "AmsSampleFn": bm.AmsSampleFn(3, capacity=512, delta=DELTA),
    "FrequencySumFn": bm.FrequencySumFn(np.sqrt, capacity=512, delta=DELTA),
    "EntropyFn": bm.EntropyFn(capacity=512, delta=DELTA),
    "HeavyHittersFn": bm.HeavyHittersFn(top=3, epsilon=0.01),
    "ReservoirFn": bm.ReservoirFn(50),
}
FNS = ORDER_FREE | ORDER_DEPENDENT
WAYS = ("plain", "approximate")


def shard_rows(shard):
    """Three heavy users among many light ones, in two minutes."""
    random = np.random.default_rng(shard)
    heavy = random.choice(3, size=600, p=[0.6, 0.3, 0.1])
    users = random.permutation(np.concatenate([heavy, random.integers(3, 10**4, size=400)]))
    return [{"user": f"user{user}", "time": int(random.integers(120))} for user in users]


def run(args, folder):
    """Returns `{(way, name): {window start: result}}`."""
    results = Results(folder)
    with beam.Pipeline(options=PipelineOptions(args)) as pipeline:
        rows = pipeline | beam.Create(range(SHARDS)) | beam.FlatMap(shard_rows)
        users = (
            rows
            | "Stamp" >> beam.Map(lambda row: TimestampedValue(row["user"], row["time"]))
            | beam.WindowInto(MINUTES)
        )
        outputs = {}
        for name, fn in FNS.items():
            outputs["plain", name] = users | name >> beam.CombineGlobally(fn).without_defaults()
            outputs["approximate", name] = rows | f"Approximate {name}" >> bm.Approximate.Globally(
                fn, item="user", timestamp="time", window=MINUTES
            )
        # Both minutes' sketches, as one.
        sketches = outputs["plain", "SketchFn"] | "Rewindow" >> beam.WindowInto(FixedWindows(120))
        merge = bm.MergeSketchesFn()
        outputs["plain", "MergeSketchesFn"] = (
            sketches | beam.CombineGlobally(merge).without_defaults()
        )
        outputs["approximate", "MergeSketchesFn"] = sketches | bm.Approximate.Globally(merge)
        for (way, name), output in outputs.items():
            results.keep(f"{way}-{name}", output)
    panes = {(way, name): results[f"{way}-{name}"] for way, name in outputs}
    for (_, name), found in panes.items():
        assert [pane.start for pane in found] == ([0, 60] if name in FNS else [0])
    return {output: {pane.start: pane.value for pane in found} for output, found in panes.items()}


@pytest.fixture(scope="module")
def direct(tmp_path_factory):
    return run(["--runner=FnApiRunner"], tmp_path_factory.mktemp("direct"))


@pytest.fixture(scope="module", params=["flink_batch", "flink_streaming", "prism"])
def engine(request, tmp_path_factory):
    server = request.getfixturevalue("prism" if request.param == "prism" else "flink_cluster")
    args = server.args(streaming=request.param == "flink_streaming")
    return run(args, tmp_path_factory.mktemp(request.param))


@pytest.fixture(scope="module")
def counts():
    minutes = {0: collections.Counter(), 60: collections.Counter()}
    for shard in range(SHARDS):
        for row in shard_rows(shard):
            minutes[row["time"] // 60 * 60][row["user"]] += 1
    return minutes


def test_no_combine_fn_is_left_out():
    assert {name for name in bm.__all__ if name.endswith("Fn")} == {*FNS, "MergeSketchesFn"}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", [*ORDER_FREE, "MergeSketchesFn"])
def test_equals_the_direct_runner(engine, direct, way, name):
    assert engine[way, name] == direct["plain", name]
    result = engine[way, name][0]
    if isinstance(result, bytes):
        result = bm.load_sketch(result).estimate()
    assert not (result[2] if isinstance(result, dict) else result).exact


def entropy(counts):
    total = sum(counts)
    return -sum(count / total * math.log2(count / total) for count in counts)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("AmsSampleFn", lambda counts: sum(count**3 for count in counts)),
        ("FrequencySumFn", lambda counts: sum(map(math.sqrt, counts))),
        ("EntropyFn", entropy),
    ],
    ids=["AmsSampleFn", "FrequencySumFn", "EntropyFn"],
)
def test_interval_holds_the_truth(engine, direct, counts, way, name, truth):
    for start, users in counts.items():
        for estimate in (engine[way, name][start], direct[way, name][start]):
            assert not estimate.exact
            assert estimate.lower <= truth(users.values()) <= estimate.upper


@pytest.mark.parametrize("way", WAYS)
def test_heavy_hitters(engine, direct, counts, way):
    for start, users in counts.items():
        for top in (engine[way, "HeavyHittersFn"][start], direct[way, "HeavyHittersFn"][start]):
            assert [user for user, _ in top] == ["user0", "user1", "user2"]
            assert all(count.lower <= users[user] <= count.upper for user, count in top)


@pytest.mark.parametrize("way", WAYS)
def test_reservoir(engine, counts, way):
    for start, users in counts.items():
        sample = collections.Counter(engine[way, "ReservoirFn"][start])
        assert sample.total() == 50
        assert sample <= users
