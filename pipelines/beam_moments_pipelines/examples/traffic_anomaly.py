"""Finds the minutes in which one source floods a service, from F0, F1, F2 and entropy.

The number of events can stay level while a crawler displaces real users. Two other things move:
skew, F2·F0/F1², is 1 when all users are equally busy and grows with the square of the largest
share; and entropy falls short of its ceiling, log2(F0).
"""

import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows

import beam_moments as bm
from beam_moments_pipelines.traffic import Traffic

MAX_SKEW = 10
MAX_ENTROPY_GAP = 1.0  # bits


class Alert(NamedTuple):
    minute: str
    skew: float
    entropy_gap: float
    heaviest_user: str


@beam.ptransform_fn
def FindBursts(events: Any) -> Any:
    """Rows or Arrow batches with ``user`` and ``time`` → an `Alert` for each unusual minute."""
    estimators = {
        "moments": bm.MomentsFn(orders=(0, 1, 2)),
        "entropy": bm.EntropyFn(),
        "top": bm.HeavyHittersFn(top=1),
    }
    return (
        events
        | bm.Approximate.Globally(
            estimators, item="user", timestamp="time", window=FixedWindows(60)
        )
        | beam.FlatMap(judge)
    )


def judge(found: dict[str, Any], window: Any = beam.DoFn.WindowParam) -> Iterator[Alert]:
    f0, f1, f2 = (found["moments"][order] for order in (0, 1, 2))
    # Take each interval at its harmless end, so that estimation error raises no alarm.
    skew = f2.lower * f0.lower / f1.value**2
    entropy_gap = math.log2(f0.lower) - found["entropy"].upper
    if skew > MAX_SKEW and entropy_gap > MAX_ENTROPY_GAP:
        user, _ = found["top"][0]
        yield Alert(window.start.to_rfc3339(), round(skew, 1), round(entropy_gap, 2), user)


def run(beam_args: list[str]) -> None:
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_args])) as pipeline:
        (
            pipeline
            | beam.Create(range(0, 600, 60))
            | beam.Map(lambda second: Traffic().between(second, second + 60))
            | FindBursts()
            | beam.Map(print)
        )


if __name__ == "__main__":
    run(sys.argv[1:])
