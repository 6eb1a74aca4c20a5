"""On a stream with early and late data, every pane equals plain Beam's."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.trigger import (
    AccumulationMode,
    AfterCount,
    AfterProcessingTime,
    AfterWatermark,
    Repeatedly,
)
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    Sessions,
    SlidingWindows,
    TimestampedValue,
)
from apache_beam.utils.windowed_value import PaneInfoTiming

import beam_moments as bm
from tests.approximate.running import as_moments, panes, plain_beam

# Each step: the times of some rows, then the new watermark. Ten seconds pass after each.
SCRIPT = [
    ([-3, 1, 2, 2, 9.999], -1),
    ([3, 4, 10, 14], 5),
    ([5, 6, 7, 11], 12),
    ([8, 8, -2, 13, 19], 21),
    ([9, 18, 18, 25, 41], 35),
    ([1, 12, 29, 33], 300),
    ([2, 40, 301, 305], 400),
    ([401, 401, 402, 403, 405, 407, 409], 500),
]


def stream(batched=False, origin=1200):
    """The direct runner mistakes its clock for a watermark, so a clock needs a later `origin`."""
    events = Stream()
    for times, watermark in SCRIPT:
        rows = [
            {"key": key, "item": int(time) % 3, "time": origin + time}
            for time in times
            for key in "ab"[: 1 + int(time) % 2]
        ]
        if batched:
            batch = pa.RecordBatch.from_pylist(rows)
            events.add_elements([TimestampedValue(batch, origin + min(times))])
        else:
            events.add_elements([TimestampedValue(row, row["time"]) for row in rows])
        events.advance_watermark_to(origin + watermark).advance_processing_time(10)
    # The direct runner waits for ever on a processing-time timer that is still set at the end.
    return events.advance_processing_time(100).advance_watermark_to_infinity()


TRIGGERS = {
    "late": AfterWatermark(late=AfterCount(1)),
    "early and late": AfterWatermark(early=AfterProcessingTime(15), late=AfterCount(1)),
    "counting": AfterWatermark(early=AfterCount(4), late=AfterCount(1)),
}
MODES = {"accumulating": AccumulationMode.ACCUMULATING, "discarding": AccumulationMode.DISCARDING}
CASES = {
    "default": {"window": FixedWindows(10)},
    "default with lateness": {"window": FixedWindows(10), "allowed_lateness": 20},
    **{
        f"{window_name}, {trigger_name}, {mode_name}": {
            "window": window,
            "trigger": TRIGGERS[trigger_name],
            "accumulation_mode": mode,
            "allowed_lateness": 20,
        }
        for window_name, window, trigger_names in [
            ("fixed", FixedWindows(10), TRIGGERS),
            ("sliding", SlidingWindows(20, 10), ["late", "early and late"]),
            ("sessions", Sessions(3), ["late"]),
        ]
        for trigger_name in trigger_names
        for mode_name, mode in MODES.items()
    },
    **{
        f"global, {trigger_name}, {mode_name}": {
            "window": GlobalWindows(),
            "trigger": Repeatedly(trigger),
            "accumulation_mode": mode,
        }
        for trigger_name, trigger in [("clock", AfterProcessingTime(15)), ("count", AfterCount(6))]
        for mode_name, mode in MODES.items()
    },
}


def _approximate(**keywords):
    transform = bm.Approximate.PerKey(bm.MomentsFn(), key="key", item="item", **keywords)
    return lambda rows: rows | transform | beam.Map(as_moments)


@pytest.mark.parametrize("windowing", CASES.values(), ids=CASES)
def test_panes_equal_plain_beam(windowing):
    expected = panes(stream(), lambda rows: plain_beam(rows, **windowing))
    assert len(expected) > 2
    assert panes(stream(), _approximate(**windowing)) == expected
    by_field = _approximate(timestamp="time", fanout=4, **windowing)
    assert panes(stream(batched=True), by_field) == expected


def test_late_data_before_1970():
    windowing = CASES["sliding, late, accumulating"]
    expected = panes(stream(origin=-23), lambda rows: plain_beam(rows, **windowing))
    assert panes(stream(origin=-23), _approximate(**windowing)) == expected


def test_the_script_has_panes_of_every_timing_and_drops_rows():
    windowing = CASES["fixed, early and late, discarding"]
    result = panes(stream(), _approximate(**windowing))
    timings = {PaneInfoTiming.EARLY, PaneInfoTiming.ON_TIME, PaneInfoTiming.LATE}
    assert {pane.timing for pane in result} == timings
    counted = sum(pane.value[1][1] for pane in result if pane.value[0] == "a")
    assert counted == sum(len(times) for times, _ in SCRIPT) - 3  # 1, 2 and 40 come too late.


@pytest.mark.parametrize(
    "case", ["fixed, early and late, accumulating", "sliding, late, discarding"]
)
def test_windows_and_triggers_may_be_set_upstream(case):
    triggering = dict(CASES[case])
    expected = panes(stream(), lambda rows: plain_beam(rows, **triggering))
    window = triggering.pop("window")
    all_upstream = beam.WindowInto(window, **triggering)
    assert panes(stream(), lambda rows: _approximate(fanout=2)(rows | all_upstream)) == expected
    only_window = beam.WindowInto(window)
    assert panes(stream(), lambda rows: _approximate(**triggering)(rows | only_window)) == expected
