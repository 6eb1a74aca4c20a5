"""Estimates how many rows a join would produce, without running it.

A join on `user` yields Σ f_i·g_i rows: the inner product of the two sides' frequencies, which
their tug-of-war sketches give. A planner that assumes equally busy users would guess
|left|·|right| / max(distinct), far too few when one user is heavy on both sides.
"""

import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_moments as bm
from beam_moments_pipelines.traffic import Traffic

CLICKS = Traffic(rate=200, seed=1)
ORDERS = Traffic(rate=50, seed=2)
ROWS_FOR_A_PLAIN_JOIN = 1_000_000


def plan(rows: bm.Estimate) -> str:
    # Running out of memory costs more than an over-careful plan, so go by the upper bound.
    choice = "plain join" if rows.upper <= ROWS_FOR_A_PLAIN_JOIN else "split the heavy keys first"
    return f"{rows.value:,.0f} rows ({rows.lower:,.0f} to {rows.upper:,.0f}): {choice}"


def run(beam_args: list[str]) -> None:
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_args])) as pipeline:
        minutes = pipeline | beam.Create(range(0, 600, 60))
        clicks = minutes | "Clicks" >> beam.Map(lambda second: CLICKS.between(second, second + 60))
        orders = minutes | "Orders" >> beam.Map(lambda second: ORDERS.between(second, second + 60))
        (
            (clicks, orders)
            | bm.JoinSize(bm.TugOfWarFn(), item="user")
            | beam.Map(plan)
            | beam.Map(print)
        )


if __name__ == "__main__":
    run(sys.argv[1:])
