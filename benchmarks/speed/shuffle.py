"""Bytes that cross a shuffle, counted where the FnApiRunner receives them."""

from unittest import mock

from apache_beam.runners.portability.fn_api_runner.execution import GroupingBuffer

import beam_moments as bm
from benchmarks.speed import peers
from benchmarks.speed.comparisons import approximate
from benchmarks.speed.events import SPAN, START, WINDOW, Events
from benchmarks.speed.timing import run_pipeline

WINDOW_EVENTS = 100_000


def shuffled_bytes(shape):
    """For one window in one bundle: F0, then F0 + F2 + F3, then the exact count."""
    rows = Events(shape, WINDOW_EVENTS).rows()
    for row in rows:
        row["time"] = START + (row["time"] - START) * WINDOW / SPAN
    for build in (
        approximate(bm.DistinctCountFn()),
        approximate(bm.MomentsFn((0, 2, 3))),
        peers.windowed_exact_f2,
    ):
        append = GroupingBuffer.append
        with mock.patch.object(GroupingBuffer, "append", autospec=True, side_effect=append) as spy:
            run_pipeline(rows, build)
        yield sum(len(call.args[1]) for call in spy.call_args_list)
