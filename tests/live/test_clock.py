"""The time of a stream, as judged from its records."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_moments_pipelines.live.clock import SECOND, WITNESSES, EventClock

PAST = 1_442_016_000  # 2015-09-12
NOW = 1_800_000_000


class Stream:
    """An `EventClock` in seconds, with a wall clock that moves one second a tick."""

    def __init__(self, roll_call=0):
        self.clock = EventClock(idle=10 * SECOND, roll_call=roll_call * SECOND)
        self.now = NOW

    def send(self, times, partition="a"):
        self.clock.observe(partition, np.array(times, np.int64) * SECOND)

    def wait(self, seconds=1):
        for _ in range(seconds):
            self.now += 1
            time = self.clock.tick(self.now * SECOND)
        return None if time is None else time // SECOND


def test_there_is_no_time_before_the_first_record():
    assert Stream().wait(100) is None


def test_a_replay_keeps_the_time_of_its_records():
    stream = Stream()
    stream.send(range(PAST, PAST + 5000))
    assert stream.wait() == PAST + 4999


def test_the_slowest_partition_sets_the_time():
    stream = Stream()
    stream.send(range(PAST, PAST + 5000), "a")
    stream.send(range(PAST, PAST + 100), "b")
    assert stream.wait() == PAST + 99


def test_a_partition_heard_from_late_is_waited_for():
    stream = Stream(roll_call=10)
    stream.send(range(PAST, PAST + 5000), "a")
    assert stream.wait(8) is None
    stream.send(range(PAST, PAST + 100), "b")
    assert stream.wait(4) == PAST + 99


def test_a_silent_partition_stops_holding_time_back():
    stream = Stream()
    stream.send(range(PAST, PAST + 100), "silent")
    times = []
    for hour in range(1, 13):
        stream.send(range(PAST + 3600 * hour - 99, PAST + 3600 * hour + 1), "busy")
        times.append(stream.wait())
    assert times == [PAST + 99] * 10 + [PAST + 3600 * 11, PAST + 3600 * 12]


def test_in_silence_time_runs_at_the_speed_of_the_wall_clock():
    stream = Stream()
    stream.send(range(PAST, PAST + 100))
    assert stream.wait(10) == PAST + 99
    assert stream.wait(1) == PAST + 109
    assert stream.wait(600) == PAST + 709


def test_one_record_is_enough_for_a_quiet_source_to_close_its_window():
    stream = Stream()
    stream.send([NOW])
    assert stream.wait(61) == NOW + 60


@pytest.mark.parametrize("place", [0, 50, 100])
@pytest.mark.parametrize("wild", [1, WITNESSES - 1])
def test_wild_times_are_not_believed_even_after_a_silence(place, wild):
    times = list(range(PAST, PAST + 100))
    times[place:place] = [PAST + 10**8] * wild
    stream = Stream()
    stream.send(times)
    assert PAST + 80 < stream.wait(30) < PAST + 130


def test_a_partition_with_only_a_wild_record_is_not_believed():
    stream = Stream()
    stream.send(range(PAST, PAST + 100), "a")
    stream.send([PAST + 10**8], "b")
    assert stream.wait(31) == PAST + 129


def test_a_real_gap_is_believed_once_enough_records_agree():
    stream = Stream()
    stream.send(range(PAST, PAST + 100))
    stream.send([PAST + 10**6] * (WITNESSES - 1))
    assert stream.wait() == PAST + 99
    stream.send([PAST + 10**6])
    assert stream.wait() == PAST + 10**6


def test_the_last_records_of_a_sparse_replay_are_believed_after_a_silence():
    stream = Stream()
    stream.send(range(PAST, PAST + 100 * 600 + 1, 600))
    assert stream.wait(11) == PAST + 100 * 600 + 10


def test_an_outage_is_not_a_silence():
    stream = Stream()
    stream.send(range(PAST, PAST + 100))
    assert stream.wait(9) == PAST + 99
    stream.now += 3600
    assert stream.wait(9) == PAST + 99


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from("ab"),
            st.lists(st.integers(-(10**9), 10**10), min_size=1, max_size=40),
            st.integers(1, 15),
        ),
        max_size=8,
    )
)
def test_time_never_goes_back_or_passes_the_wall_clock(steps):
    stream, times = Stream(), []
    for partition, records, pause in steps:
        stream.send(records, partition)
        if (time := stream.wait(pause)) is not None:
            assert time <= stream.now
            times.append(time)
    assert times == sorted(times)
