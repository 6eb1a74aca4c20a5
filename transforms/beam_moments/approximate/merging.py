"""Merging each key and window's partials into its result."""

import random
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.trigger import AccumulationMode

from beam_moments.approximate.aggregate import Aggregate, DrivesAggregate
from beam_moments.approximate.bounded_state import merge_partials
from beam_moments.approximate.rewindowing import retrigger

Partial = tuple[bytes, bytes]
# The partial of no rows at all.
NOTHING = b""


class _Live:
    """A decoded accumulator."""

    __slots__ = ("accumulator",)

    def __init__(self, accumulator: Any) -> None:
        self.accumulator = accumulator


Merged = bytes | _Live


class MergePartialsFn(DrivesAggregate, beam.CombineFn):
    """Combines partials. A lone one, as most keys have, passes through Beam without decoding."""

    def __init__(self, aggregate: Aggregate) -> None:
        super().__init__()
        self.aggregate = aggregate

    def create_accumulator(self) -> Merged:
        return NOTHING

    def add_input(self, accumulator: Merged, partial: bytes) -> Merged:
        if not accumulator or not partial:
            return accumulator or partial
        return _Live(self.aggregate.merge(self._live(accumulator), self.aggregate.decode(partial)))

    def merge_accumulators(self, accumulators: Iterable[Merged]) -> Merged:
        others = iter(accumulators)
        merged = next(others, NOTHING)
        for other in others:
            # Encoding a live one keeps the result from sharing anything with it.
            merged = self.add_input(merged, self.encode(other))
        return merged

    def compact(self, accumulator: Merged) -> bytes:
        return self.encode(accumulator)

    def extract_output(self, accumulator: Merged) -> Any:
        return self.aggregate.extract(self._live(accumulator))

    def encode(self, accumulator: Merged) -> bytes:
        """The accumulator as a partial."""
        if isinstance(accumulator, bytes):
            return accumulator
        return self.aggregate.encode(accumulator.accumulator)

    def decode(self, partial: bytes) -> Merged:
        """The accumulator that holds one partial."""
        return partial

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return _MergedCoder(self)

    def _live(self, accumulator: Merged) -> Any:
        if isinstance(accumulator, _Live):
            return accumulator.accumulator
        return self.aggregate.decode(accumulator) if accumulator else self.aggregate.create()


class _MergedCoder(beam.coders.Coder):
    def __init__(self, fn: MergePartialsFn) -> None:
        self._fn = fn

    def encode(self, value: Merged) -> bytes:
        return self._fn.encode(value)

    def decode(self, encoded: bytes) -> Merged:
        return encoded


class _MergeToPartialFn(MergePartialsFn):
    def extract_output(self, accumulator: Merged) -> bytes:
        return self.encode(accumulator)


class _Spread(beam.DoFn):
    """Sends a whole bundle to one shard, so that its late rows still make one pane."""

    def __init__(self, shards: int) -> None:
        super().__init__()
        self._shards = shards

    def start_bundle(self) -> None:
        self._shard = random.SystemRandom().randrange(self._shards).to_bytes(4)

    def process(self, element: Partial) -> Iterator[Partial]:
        yield self._shard + element[0], element[1]


def _gather(element: Partial) -> Iterator[Partial]:
    if element[1]:  # An empty pane of one shard must not fire the final trigger.
        yield element[0][4:], element[1]


class Fanout(beam.PTransform):
    """Merges partials in `shards` groups a key first, leaving the windowing as it was.

    Beam's `with_hot_key_fanout` forgets the allowed lateness, and so loses late panes.
    """

    def __init__(self, aggregate: Aggregate, shards: int) -> None:
        super().__init__()
        self._aggregate = aggregate
        self._shards = shards

    def expand(self, partials: Any) -> Any:
        final = partials.windowing
        # Only the last round may accumulate, or it would be sent the same rows again.
        first = Windowing(
            final.windowfn,
            final.triggerfn,
            AccumulationMode.DISCARDING,
            allowed_lateness=final.allowed_lateness,
        )
        spread = partials | "Spread" >> beam.ParDo(_Spread(self._shards))
        merged = merge_partials(
            spread | "Discard" >> retrigger(first), _MergeToPartialFn(self._aggregate)
        )
        return merged | "Gather" >> beam.FlatMap(_gather) | "Restore" >> retrigger(final)
