"""Each pane is shown once, and a window's file holds the latest of each key."""

import json

import beam_moments as bm
from beam_moments_pipelines.live.pipeline import _OnlyNews
from beam_moments_pipelines.live.sinks import _WindowFiles
from beam_moments_pipelines.result import Result
from tests.live.test_watermark import Cell


class Bag(list):
    add = list.append

    def read(self):
        return iter(self)


def pane(timing, index, count, key=None):
    estimate = bm.Estimate(count, count, count, 0.95, 0.0, True)
    return Result(0, 60_000_000, key, {"F1": estimate}, timing=timing, pane_index=index)


def test_panes_that_say_nothing_new_are_dropped_and_late_ones_are_named():
    fired = [
        ("early", 0, 5),
        ("on_time", 1, 5),
        ("on_time", 1, 0),  # Flink, when the watermark passes the end and the expiry at once.
        ("on_time", 2, 6),  # Prism's name for a late pane.
        ("late", 3, 7),
        ("late", 4, 7),  # Flink, as the window expires.
    ]
    fn, state = _OnlyNews(), Cell()
    shown = [result for each in fired for result in fn.process(("key", pane(*each)), state)]
    expected = [("early", 0, 5), ("on_time", 1, 5), ("late", 2, 6), ("late", 3, 7)]
    assert shown == [pane(*each) for each in expected]


def test_a_late_pane_replaces_only_its_own_key_in_the_file(tmp_path):
    fn = _WindowFiles(str(tmp_path), "jsonl", takes_late=True)
    state = Bag([pane("on_time", 0, 1, "b"), pane("on_time", 0, 2, "a")])
    fn.on_closed("window", state)
    state += [pane("late", 2, 4, "a"), pane("late", 1, 3, "a")]
    fn.on_soon("window", state)
    (file,) = tmp_path.iterdir()
    rows = map(json.loads, file.read_text().splitlines())
    assert [(row["key"], row["pane"], row["F1"]["value"]) for row in rows] == [
        ("a", "late", 4),
        ("b", "on_time", 1),
    ]
    assert len(state) == 2
