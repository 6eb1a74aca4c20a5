"""Which shortcuts leave a windowing strategy's panes as they are."""

from typing import Any

from apache_beam.transforms import trigger as triggers
from apache_beam.transforms.window import TimestampCombiner


def allows_partials(windowing: Any) -> bool:
    """Whether a partial can stand for its rows: nothing downstream needs them one by one."""
    return bool(
        not windowing.windowfn.is_merging()
        and windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_EOW
        and _ignores_count(windowing.triggerfn)
    )


def _ignores_count(trigger: Any) -> bool:
    kind = type(trigger)
    if kind is triggers.AfterCount:
        return bool(trigger.count == 1)  # "Anything new" is as true of a partial as of its rows.
    if kind is triggers.AfterWatermark:
        return all(_ignores_count(part) for part in (trigger.early, trigger.late) if part)
    if kind is triggers.Repeatedly:
        return _ignores_count(trigger.underlying)
    if kind in (triggers.AfterAny, triggers.AfterAll, triggers.AfterEach, triggers.OrFinally):
        return all(map(_ignores_count, trigger.triggers))
    return kind in (triggers.DefaultTrigger, triggers.Always, triggers.AfterProcessingTime)


def allows_fanout(windowing: Any) -> bool:
    """Whether an earlier round of merging can fire without moving or splitting the final panes.

    It can if the final round fires only at the watermark and then at once for late data. An early
    firing would wait in both rounds, and a session could close in one shard while open in another.
    """
    trigger = windowing.triggerfn
    if not allows_partials(windowing):
        return False
    if type(trigger) is triggers.AfterWatermark and not trigger.early:
        late = getattr(trigger.late, "underlying", None)
        return late is None or type(late) in (triggers.AfterCount, triggers.Always)
    return type(trigger) is triggers.DefaultTrigger
