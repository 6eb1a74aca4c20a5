"""Which runners and triggers get the stateful merge. tests/engines runs it on Flink."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import trigger, window

import beam_moments as bm

FLINK = ("--runner=FlinkRunner", "--streaming")
FIXED = {"window": window.FixedWindows(60)}
LATE = {**FIXED, "allowed_lateness": 60}
ACCUMULATING = {"accumulation_mode": trigger.AccumulationMode.ACCUMULATING}
DISCARDING = {"accumulation_mode": trigger.AccumulationMode.DISCARDING}
EARLY = {"trigger": trigger.AfterWatermark(early=trigger.AfterProcessingTime(5))}


def apply(flags, keywords):
    """The names of the stateful steps, and the output's windowing."""
    pipeline = beam.Pipeline(options=PipelineOptions(list(flags)))
    transform = bm.Approximate.Globally(bm.DistinctCountFn(), **keywords)
    output = pipeline | beam.Create(["ann"]) | "Users" >> transform
    labels = pipeline.applied_labels
    return [step for step in ("Fold", "Accumulate") if f"Users/{step}" in labels], output.windowing


@pytest.mark.parametrize(
    ("keywords", "steps"),
    [
        (FIXED, ["Fold"]),
        (FIXED | ACCUMULATING, ["Fold"]),
        ({"window": window.SlidingWindows(60, 10)}, ["Fold"]),
        (LATE | ACCUMULATING, ["Fold", "Accumulate"]),
        (FIXED | EARLY | ACCUMULATING, ["Accumulate"]),
        (FIXED | EARLY | DISCARDING, []),
        (LATE | DISCARDING | {"trigger": trigger.AfterWatermark(late=trigger.AfterCount(3))}, []),
        ({"window": window.Sessions(60)}, []),
    ],
)
def test_steps_on_flink_leave_the_windowing_as_elsewhere(keywords, steps):
    _, windowing = apply(["--runner=FnApiRunner"], keywords)
    assert apply(FLINK, keywords) == (steps, windowing)


@pytest.mark.parametrize(
    "flags",
    [
        ["--runner=FlinkRunner"],
        ["--runner=PrismRunner", "--streaming"],
        ["--runner=BundleBasedDirectRunner", "--streaming"],
        ["--runner=PortableRunner", "--job_endpoint=embed", "--streaming"],
    ],
)
def test_other_runners_get_the_plain_combine(flags):
    assert apply(flags, LATE | ACCUMULATING)[0] == []


def test_checkpoints_that_can_lose_data_are_warned_of(recwarn):
    flags = [*FLINK, "--checkpointing_interval=1000"]
    apply([*flags, "--finish_bundle_before_checkpointing"], FIXED)
    assert [each for each in recwarn if "checkpointing" in str(each.message)] == []
    with pytest.warns(UserWarning, match="Add --finish_bundle_before_checkpointing"):
        apply(flags, FIXED)
