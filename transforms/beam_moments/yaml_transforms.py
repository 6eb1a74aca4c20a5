"""The transforms that `yaml_providers.yaml` lists for Beam YAML, over schema rows."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, GlobalWindows, SlidingWindows
from apache_beam.typehints import schemas
from apache_beam.typehints.row_type import RowTypeConstraint

import beam_moments as bm

PROVIDERS = Path(__file__).with_name("yaml_providers.yaml")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


@beam.ptransform_fn
def ApproximateMoments(
    rows: Any,
    item: str,
    orders: Sequence[float] = (0, 1, 2),
    entropy: bool = False,
    key: str | None = None,
    weight: str | None = None,
    timestamp: str | None = None,
    window: str | None = None,
    slide: str | None = None,
    epsilon: float | None = None,
    delta: float = 0.05,
) -> Any:
    """Estimates frequency moments: a row for each window and key, with F0, F0_lower, F0_upper...

    Args:
        item: The field to count.
        orders: Numbers from 0 up, or inf. Order 1.5 gives the field F1_5.
        entropy: Whether to add Shannon entropy, in bits.
        key: A field to group by.
        weight: A field of whole numbers: how often each row counts.
        timestamp: A field of epoch seconds or timestamps, instead of each row's Beam timestamp.
        window: The windows' length, such as 90s, 10m, 1h or 1d, instead of upstream windowing.
        slide: How often a window starts, for sliding windows.
        epsilon: The relative error of F0 and F2.
        delta: The chance that an interval misses the truth.
    """
    if isinstance(orders, str) or not isinstance(orders, Iterable):
        raise ValueError(f"orders must be a list, such as [0, 1, 2], not {orders!r}")
    names = {float(order): f"F{float(order):.15g}".replace(".", "_") for order in orders}
    fns: dict[str, Any] = {"moments": bm.MomentsFn(tuple(names), epsilon=epsilon, delta=delta)}
    if entropy:
        fns["entropy"] = bm.EntropyFn(delta=delta)

    def values(found: dict[str, Any]) -> Iterator[list[float]]:
        estimates = [found["moments"][order] for order in names]
        estimates += [found["entropy"]] if entropy else []
        yield [value for estimate in estimates for value in _interval(estimate)]

    fields = [
        f for name in [*names.values(), *["entropy"] * entropy] for f in _interval_fields(name)
    ]
    roles = {"item": item, "key": key, "weight": weight, "timestamp": timestamp}
    return _estimate(rows, fns, roles, _window_fn(window, slide), fields, values)


@beam.ptransform_fn
def ApproximateTopItems(
    rows: Any,
    item: str,
    top: int = 10,
    key: str | None = None,
    weight: str | None = None,
    timestamp: str | None = None,
    window: str | None = None,
    slide: str | None = None,
    epsilon: float = 0.001,
) -> Any:
    """Finds the most frequent items: a row for each, with its rank, the item and its frequency.

    Args:
        item: The field to count.
        top: How many items to give for each window and key.
        key: A field to group by.
        weight: A field of whole numbers: how often each row counts.
        timestamp: A field of epoch seconds or timestamps, instead of each row's Beam timestamp.
        window: The windows' length, such as 90s, 10m, 1h or 1d, instead of upstream windowing.
        slide: How often a window starts, for sliding windows.
        epsilon: The most that a frequency is off, as a share of all events.
    """
    item_type = _field_type(rows, "item", item)

    def values(found: list[tuple[Any, bm.Estimate]]) -> Iterator[list[Any]]:
        for rank, (value, count) in enumerate(found, 1):
            yield [rank, value, *_interval(count)]

    fields = [("rank", int), (item, item_type), *_interval_fields("frequency")]
    roles = {"item": item, "key": key, "weight": weight, "timestamp": timestamp}
    fn = bm.HeavyHittersFn(top=top, epsilon=epsilon)
    return _estimate(rows, fn, roles, _window_fn(window, slide), fields, values)


def _estimate(
    rows: Any,
    fn: Any,
    roles: dict[str, Any],
    window_fn: Any,
    fields: list[tuple[str, Any]],
    values: Callable[[Any], Iterable[list[Any]]],
) -> Any:
    """Runs `fn`, and makes rows of the window, the key, and each list that `values` gives."""
    roles = {role: name for role, name in roles.items() if name is not None}
    types = {role: _field_type(rows, role, name) for role, name in roles.items()}
    keyed = "key" in roles
    approximate = bm.Approximate.PerKey if keyed else bm.Approximate.Globally
    windowed = not isinstance(window_fn or rows.windowing.windowfn, GlobalWindows)
    fields = [
        *([("window_start", str), ("window_end", str)] if windowed else []),
        *([(roles["key"], types["key"])] if keyed else []),
        *fields,
    ]
    names = [name for name, _ in fields]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"the output would have two fields called {repeated[0]!r}: rename the input's field "
            "with MapToFields"
        )

    def to_rows(element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        place = [window.start.to_rfc3339(), window.end.to_rfc3339()] if windowed else []
        if keyed:
            place.append(element[0])
        for row in values(element[1] if keyed else element):
            yield beam.Row(**dict(zip(names, [*place, *row], strict=True)))

    return (
        rows
        | "Estimate" >> approximate(fn, window=window_fn, **roles)
        | "ToRows" >> beam.FlatMap(to_rows).with_output_types(RowTypeConstraint.from_fields(fields))
    )


def _field_type(rows: Any, role: str, name: str) -> Any:
    types = dict(schemas.named_fields_from_element_type(rows.element_type))
    if name not in types:
        raise ValueError(f"{role}: there is no field {name!r}; the rows have {', '.join(types)}")
    return types[name]


def _interval_fields(name: str) -> list[tuple[str, Any]]:
    return [(name + suffix, float) for suffix in ("", "_lower", "_upper")]


def _interval(estimate: bm.Estimate) -> list[float]:
    return [float(estimate.value), float(estimate.lower), float(estimate.upper)]


def _window_fn(window: str | None, slide: str | None) -> Any:
    if window is None:
        if slide is not None:
            raise ValueError("slide needs window, the length of each window")
        return None
    size = _seconds("window", window)
    return FixedWindows(size) if slide is None else SlidingWindows(size, _seconds("slide", slide))


def _seconds(name: str, duration: Any) -> float:
    parts = re.fullmatch(r"(\d+(?:\.\d+)?)([smhd]?)", str(duration))
    if not parts or not 0 < float(parts[1]) < math.inf:
        raise ValueError(f"{name} must be a length such as 90s, 10m, 1h or 1d, not {duration!r}")
    return float(parts[1]) * _SECONDS[parts[2]]


if __name__ == "__main__":
    print(PROVIDERS)
