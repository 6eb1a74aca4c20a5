"""The merge of partial sketches, with state that does not grow with the stream on Flink.

Flink in streaming mode does not lift combiners: a `CombinePerKey` keeps every input in state until
its window expires, here one partial for each bundle. Two stateful steps prevent that, and the
runner's own `GroupByKey` between them still decides when a pane fires and what it is called.

- Before it, where nothing fires until the watermark does, each key's partials are folded into one.
- After it, in accumulating mode, a running total stands in for the panes it would have kept.

Both steps run in the global window, with the true window moved into the key. Within a window,
Flink's timer for clearing state holds the watermark at the window's end until the allowed lateness
has passed, which would delay every on-time pane by that long.

Other runners get the plain combine. Dataflow lifts it, and the direct runners do not hold the
watermark for a timer, so the fold's output would reach them late.
"""

import collections
import copy
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder, TupleCoder, VarIntCoder
from apache_beam.options.pipeline_options import (
    FlinkRunnerOptions,
    PortableOptions,
    StandardOptions,
)
from apache_beam.transforms import trigger, userstate, window
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_moments.approximate.rewindowing import ParDoInto, retrigger
from beam_moments.approximate.triggers import allows_holding, waits_for_watermark

# Partials wait unmerged until they outweigh this share of the merged sketches, or this many bytes.
# So a tiny bundle seldom pays for decoding large sketches, and state stays within 1.25 times them.
_WAITING_SHARE = 0.25
_WAITING_BYTES = 1024
# Each state cell that a bundle touches costs round trips to Flink, far more than a small partial is
# worth, so keys share cells. The number may change between runs: any cell can hold any key.
_SHARDS_PER_TASK = 16
_ASSUMED_TASKS = 16
_BOUNDS = struct.Struct(">qq")


def merge_partials(partials: beam.PCollection, merge_fn: beam.CombineFn) -> beam.PCollection:
    """Give what `partials | CombinePerKey(merge_fn)` gives, pane for pane.

    `partials` holds `(key, encoded accumulator)`, both bytes. `merge_fn` takes encoded accumulators
    as its inputs, and `merge_fn.encode(accumulator)` makes one.
    """
    windowing = partials.windowing
    kind = type(windowing.windowfn)
    timed = kind in (window.FixedWindows, window.SlidingWindows)
    on_flink = _streams_on_flink(partials)
    if on_flink:
        _warn_of_lossy_checkpoints(partials.pipeline.options)
    if not (on_flink and (timed or kind is window.GlobalWindows)):
        return partials | "Merge" >> beam.CombinePerKey(merge_fn)

    fires_once = waits_for_watermark(windowing.triggerfn) and windowing.allowed_lateness == 0
    totals = windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING and not fires_once
    grouping = copy.copy(windowing)
    if totals:
        grouping.accumulation_mode = trigger.AccumulationMode.DISCARDING

    if timed and allows_holding(windowing):
        tasks = partials.pipeline.options.view_as(FlinkRunnerOptions).parallelism
        shards = _SHARDS_PER_TASK * (tasks if tasks > 0 else _ASSUMED_TASKS)
        sharded = partials | "Shard" >> beam.Map(_shard, shards)
        partials = sharded | "Fold" >> _PerKeyAndWindow(_Fold(merge_fn), grouping)
    elif totals:
        partials |= "Discard fired panes" >> retrigger(grouping)
    if not totals:
        return partials | "Merge" >> beam.CombinePerKey(merge_fn)

    panes = partials | "Group" >> beam.GroupByKey()
    accumulating = copy.copy(panes.windowing)
    accumulating.accumulation_mode = windowing.accumulation_mode
    return panes | "Accumulate" >> _PerKeyAndWindow(_RunningTotal(merge_fn), accumulating)


def _streams_on_flink(partials: beam.PCollection) -> bool:
    """A job server behind `PortableRunner` does not say what it is, and is taken for Flink."""
    pipeline = partials.pipeline
    return (
        type(pipeline.runner).__name__ in ("FlinkRunner", "PortableRunner")
        and pipeline.options.view_as(PortableOptions).job_endpoint != "embed"
        and (pipeline.options.view_as(StandardOptions).streaming or not partials.is_bounded)
    )


def _warn_of_lossy_checkpoints(options: Any) -> None:
    # Python does not know Flink's flags until it asks the job server, so it has not parsed them.
    given = {str(flag).lstrip("-").partition("=")[0] for flag in options._flags or ()}
    given |= {name for name, value in options._all_options.items() if value}
    if "checkpointing_interval" in given and "finish_bundle_before_checkpointing" not in given:
        warnings.warn(
            "With --checkpointing_interval alone, Beam's Flink runner can let the watermark "
            "overtake a bundle's output, which is then dropped as late. "
            "Add --finish_bundle_before_checkpointing.",
            stacklevel=2,
        )


class _Merging(beam.DoFn):
    def __init__(self, merge_fn: beam.CombineFn) -> None:
        self._fn = merge_fn

    def setup(self) -> None:
        self._fn.setup()

    def teardown(self) -> None:
        self._fn.teardown()

    def display_data(self) -> dict[str, Any]:
        return {"merge_fn": self._fn}

    def _merge(self, partials: Iterable[bytes]) -> Any:
        return self._fn.add_inputs(self._fn.create_accumulator(), partials)


def _shard(element: tuple[bytes, bytes], shards: int) -> tuple[bytes, tuple[bytes, bytes]]:
    return (zlib.crc32(element[0]) % shards).to_bytes(4), element


@beam.typehints.with_output_types(tuple[bytes, bytes])
class _Fold(_Merging):
    """Holds a shard's partials until their window ends. For late ones the timer fires at once."""

    HELD = userstate.BagStateSpec("held", TupleCoder([BytesCoder(), BytesCoder()]))
    # The bytes that may yet be added to HELD without a merge.
    ROOM = userstate.ReadModifyWriteStateSpec("room", VarIntCoder())
    END = userstate.TimerSpec("end", TimeDomain.WATERMARK)

    def process(
        self,
        element: tuple[bytes, tuple[bytes, bytes]],
        held: Any = beam.DoFn.StateParam(HELD),
        room: Any = beam.DoFn.StateParam(ROOM),
        end: Any = beam.DoFn.TimerParam(END),
    ) -> None:
        scope, (key, partial) = element
        left = room.read()
        if left is None:
            end.set(_window_and_key(scope)[0].max_timestamp())
            left = _WAITING_BYTES
        held.add((key, partial))
        left -= len(key) + len(partial) + 1
        if left < 0:
            merged = self._take_merged(held)
            for entry in merged:
                held.add(entry)
            size = sum(len(key) + len(partial) for key, partial in merged)
            left = max(_WAITING_BYTES, int(size * _WAITING_SHARE))
        room.write(left)

    @userstate.on_timer(END)
    def release(
        self,
        scope: Any = beam.DoFn.KeyParam,
        held: Any = beam.DoFn.StateParam(HELD),
        room: Any = beam.DoFn.StateParam(ROOM),
    ) -> Iterator[Any]:
        span, _ = _window_and_key(scope)
        room.clear()
        # One element a key, or a late trigger would fire once for each.
        for entry in self._take_merged(held):
            yield WindowedValue(entry, span.max_timestamp(), (span,))

    def _take_merged(self, held: Any) -> list[tuple[bytes, bytes]]:
        by_key = collections.defaultdict(list)
        for key, partial in held.read():
            by_key[key].append(partial)
        held.clear()
        return [
            (key, partials[0] if len(partials) == 1 else self._fn.encode(self._merge(partials)))
            for key, partials in by_key.items()
        ]


@beam.typehints.with_output_types(tuple[bytes, Any])
class _RunningTotal(_Merging):
    """Turns discarding panes into accumulating ones. Flink delivers a key's panes in order."""

    TOTAL = userstate.BagStateSpec("total", BytesCoder())

    def process(
        self,
        element: tuple[bytes, Iterable[bytes]],
        time: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
        total: Any = beam.DoFn.StateParam(TOTAL),
    ) -> Iterator[Any]:
        scope, partials = element
        if not pane.is_first:
            partials = [*total.read(), *partials]
            total.clear()
        accumulator = self._merge(partials)
        # Python's windows always close with a last pane, so no total outlives its window.
        if not pane.is_last:
            total.add(self._fn.encode(accumulator))
        span, key = _window_and_key(scope)
        yield WindowedValue((key, self._fn.extract_output(accumulator)), time, (span,), pane)


class _PerKeyAndWindow(beam.PTransform):
    """Runs `fn` in the global window on `(scope, value)`. It must put its output in `windowing`."""

    def __init__(self, fn: beam.DoFn, windowing: Any) -> None:
        super().__init__()
        self._fn, self._windowing = fn, windowing

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        scoping = ParDoInto(_Scope(), beam.core.Windowing(window.GlobalWindows()))
        return (
            pcoll
            | "Move window into key" >> scoping.with_output_types(pcoll.element_type)
            | "Keep state" >> ParDoInto(self._fn, self._windowing)
        )


class _Scope(beam.DoFn):
    def process(
        self,
        element: Any,
        span: Any = beam.DoFn.WindowParam,
        time: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        key, value = element
        scope = _BOUNDS.pack(span.start.micros, span.end.micros) + key
        yield WindowedValue((scope, value), time, (window.GlobalWindow(),), pane)


def _window_and_key(scope: bytes) -> tuple[Any, bytes]:
    start, end = (Timestamp(micros=micros) for micros in _BOUNDS.unpack_from(scope))
    span = window.GlobalWindow() if start == MIN_TIMESTAMP else window.IntervalWindow(start, end)
    return span, scope[_BOUNDS.size :]
