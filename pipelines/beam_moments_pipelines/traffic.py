"""Synthetic web traffic with bursts from one source, for the demo, the examples and the tests."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

BURST_USER = "crawler-7"
_CHANNELS = pa.array(["web", "mobile", "api", "feed"])
_CHANNEL_SHARES = (0.45, 0.3, 0.15, 0.1)
_BURST_CHANNEL = 2


@dataclass(frozen=True)
class Traffic:
    """Events with the columns ``time``, ``user``, ``channel`` and ``bytes``.

    Each second depends only on the fields and on which second it is, so any worker can make any
    part of the stream, and make it again after a failure.

    Attributes:
        rate: Events in every second, burst or not: the burst is invisible in F1.
        users: The size of the population, whose activity follows a power law.
        burst_every, burst_start, burst_length: In each cycle of ``burst_every`` seconds from the
            epoch, a burst lasts ``burst_length`` seconds from second ``burst_start``.
        burst_share: The part of the events that `BURST_USER` sends during a burst.
    """

    rate: int = 200
    seed: int = 0
    users: int = 50_000
    burst_every: int = 600
    burst_start: int = 360
    burst_length: int = 60
    burst_share: float = 0.2

    def in_burst(self, second: int) -> bool:
        return (second - self.burst_start) % self.burst_every < self.burst_length

    def second(self, second: int) -> pa.RecordBatch:
        """The events of one second since the epoch, in time order."""
        random = np.random.default_rng([self.seed, second % 2**64])
        micros = second * 1_000_000 + np.sort(random.integers(0, 1_000_000, self.rate))
        ranks = (self.users * random.random(self.rate) ** 2).astype(np.int64)
        channels = random.choice(len(_CHANNELS), self.rate, p=_CHANNEL_SHARES)
        burst = random.random(self.rate) < self.burst_share * self.in_burst(second)
        users = np.where(burst, BURST_USER, np.char.add("user-", ranks.astype(str)))
        return pa.record_batch(
            {
                "time": pa.array(micros, pa.timestamp("us", "UTC")),
                "user": pa.array(users, pa.string()),
                "channel": _CHANNELS.take(np.where(burst, _BURST_CHANNEL, channels)),
                "bytes": pa.array(random.integers(200, 5_000, self.rate)),
            }
        )

    def between(self, start: int, end: int) -> pa.RecordBatch:
        """The events from second ``start`` up to second ``end``, in time order."""
        table = pa.Table.from_batches([self.second(second) for second in range(start, end)])
        return table.combine_chunks().to_batches()[0]


def as_events(
    batch: pa.RecordBatch, item: str = "user", key: str | None = None, weight: str | None = None
) -> pa.RecordBatch:
    """Renames the chosen columns of a traffic batch to those that `Analyse` reads."""
    columns = {"item": item, "key": key, "time": "time", "weight": weight}
    return pa.record_batch({role: batch[name] for role, name in columns.items() if name})
