"""What time it is in a stream, judged by the times written in its records.

Each partition has a time of its own, the newest that it is believed to have reached, and the
stream's time is the least of those. A partition that falls silent stops counting. When all are
silent, time runs on at the speed of the wall clock, which closes the windows of a quiet live source
on schedule and does not throw a paused replay into the present.

One record must not close every window, so a leap forward is believed only if it is short or a run
of records agrees with it. All times are in microseconds.
"""

from dataclasses import dataclass, field
from statistics import median_low

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

SECOND = 1_000_000
# So many wrong records in a row are a broken producer rather than an accident.
WITNESSES = 16
SHORT_LEAP = 60 * SECOND
# No witness is coming for the last records before a silence, so they are given more credit.
LAST_LEAP = 3600 * SECOND
# A job that is stalled or down hears nothing, which says nothing about the source. A long gap
# between ticks counts as a short one, and after an outage every partition gets a new hearing.
LONGEST_TICK = 2 * SECOND
OUTAGE = 20 * SECOND

_NEVER = -(2**62)


@dataclass
class _Partition:
    time: int = _NEVER
    recent: list[int] = field(default_factory=list)
    silence: int = 0

    def believe(self, stream_time: int, leap: int) -> None:
        for time in sorted(self.recent):
            if time <= max(self.time, stream_time) + leap:
                self.time = max(self.time, time)


@dataclass
class EventClock:
    """Feed it with `observe`, and ask it with `tick`.

    Attributes:
        idle: The silence after which a partition stops holding time back.
        roll_call: How long after the first record to wait for partitions not yet heard from.
    """

    idle: int
    roll_call: int = 0
    _partitions: dict[str, _Partition] = field(default_factory=dict)
    _time: int | None = None
    _last_tick: int | None = None
    _listened: int = 0

    def observe(self, name: str, times: NDArray[np.int64]) -> None:
        """Takes the times of a partition's next records, in the order they were read."""
        partition = self._partitions.setdefault(name, _Partition())
        run = np.concatenate([np.array(partition.recent, np.int64), times])
        if len(run) >= WITNESSES:
            agreed = sliding_window_view(run, WITNESSES).min(axis=1).max()
            partition.time = max(partition.time, int(agreed))
        partition.recent = run[-WITNESSES:].tolist()
        partition.silence = 0

    def tick(self, now: int) -> int | None:
        """The stream's time when the wall clock says ``now``, or None if it is too early to say.

        It never goes back, and never passes ``now``.
        """
        partitions = self._partitions.values()
        if not partitions:
            return None
        elapsed = self._listen(now)
        start = self._first_guess() if self._time is None else self._time
        for partition in partitions:
            partition.believe(start, SHORT_LEAP if partition.silence < self.idle else LAST_LEAP)
        if self._listened < self.roll_call:
            return self._time
        if active := [p.time for p in partitions if p.silence < self.idle]:
            time = min(active)
        else:
            time = max(p.time for p in partitions) + min(p.silence for p in partitions)
            time = max(time, start + elapsed)
        if time != _NEVER:
            self._time = max(min(time, now), _NEVER if self._time is None else self._time)
        return self._time

    def _first_guess(self) -> int:
        partitions = self._partitions.values()
        believed = [partition.time for partition in partitions if partition.time != _NEVER]
        return min(believed) if believed else median_low(t for p in partitions for t in p.recent)

    def _listen(self, now: int) -> int:
        gap = 0 if self._last_tick is None else max(now - self._last_tick, 0)
        self._last_tick = now
        elapsed = min(gap, LONGEST_TICK)
        self._listened += elapsed
        for partition in self._partitions.values():
            partition.silence = 0 if gap > OUTAGE else partition.silence + elapsed
        return elapsed
