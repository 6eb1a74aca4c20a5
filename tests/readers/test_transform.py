import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers import (
    METRICS_NAMESPACE,
    ReadEvents,
    ReadOptions,
    Reject,
    watch_progress,
)


def test_a_pipeline_gets_batches_rejects_counters_and_progress(tmp_path, tiny_pieces):
    table, records = tmp_path / "a.csv", tmp_path / "b.jsonl"
    table.write_text("user,t\n" + "".join(f'"u\n{n}",{n}\n' for n in range(50)) + ",1\nbad\n")
    records.write_text('{"user": 7, "t": "1970-01-01T01:01:00"}\n')
    options = ReadOptions(item="user", time="t", timezone="Europe/Berlin")
    read = ReadEvents([str(tmp_path / "*")], options)
    pipeline = beam.Pipeline("FnApiRunner")
    batches, rejects = pipeline | read
    rows = batches | beam.FlatMap(
        lambda batch: [(row["item"], row["time"].timestamp()) for row in batch.to_pylist()]
    )
    assert_that(rows, equal_to([(f"u\n{n}", n) for n in range(50)] + [(7, 60)]), "rows")
    bad = Reject(str(table), 103, "the row has 1 field, not 2", "bad")
    assert_that(rejects, equal_to([bad]), "rejects")
    steps = []
    with watch_progress(lambda *step: steps.append(step)):
        result = pipeline.run()
    found = result.metrics().query(beam.metrics.MetricsFilter().with_namespace(METRICS_NAMESPACE))
    counters = {counter.key.metric.name: counter.result for counter in found["counters"]}
    assert counters == {"rows": 51, "missing": 1, "rejected": 1}
    assert [sum(column) for column in zip(*steps, strict=True)] == [53, read.total_bytes]


def test_without_an_item_the_columns_are_listed(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n")
    with pytest.raises(UsageError, match="--item is required; the columns are a, b"):
        ReadEvents(str(tmp_path / "a.csv"), ReadOptions())
