"""The named fields of JSON records as columns, with one of them read as the event's time."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_moments.records.iso_times import cast_iso
from beam_moments.records.json_records import decode_json
from beam_moments.records.paths import select
from beam_moments.sketches.codec.values import epoch_micros
from beam_moments.sources.decoding import TIME_TYPE, Decoder, Fault, Integers, Part
from beam_moments.sources.reader import NO_TIME

# A number is in seconds below the first, then in milliseconds, microseconds and nanoseconds. Each
# unit is read rightly for the years 1973 to 5138.
_UNITS = np.array([1e11, 1e14, 1e17])
_EARLIEST, _LATEST = -62_135_596_800 * 10**6, 253_402_300_800 * 10**6


class JsonColumns(Decoder):
    """Without `timestamp`, the source's own times go in a column called `otherwise`."""

    def __init__(self, columns: Sequence[str], timestamp: str | None, otherwise: str) -> None:
        if isinstance(columns, str) or set(map(type, columns)) != {str}:
            raise TypeError(f"columns must be a list of field names, as ['user'], not {columns!r}")
        if not isinstance(timestamp, str | None):
            raise TypeError(f"timestamp must be the name of a field, not {timestamp!r}")
        self.time_column, self.reads_times = timestamp or otherwise, timestamp is not None
        names = dict.fromkeys([*columns, self.time_column])
        self.paths = [name for name in names if self.reads_times or name != otherwise]
        select(self.paths)  # Checks them.

    def decode(self, records: pa.Array) -> tuple[list[Part], list[Fault]]:
        found, faults = decode_json(records, self.paths)
        parts, name = [], self.time_column
        for batch, origins in found:
            if self.reads_times:
                micros = _micros(batch[name])
                bad = np.flatnonzero((micros < _EARLIEST) | (micros >= _LATEST))
                values = batch[name].take(bad).to_pylist()
                faults += zip(origins[bad].tolist(), (_why(name, v) for v in values), strict=True)
                batch = batch.set_column(self.paths.index(name), name, pa.array(micros, TIME_TYPE))
            parts.append((batch, origins))
        return parts, faults


def _why(name: str, value: Any) -> str:
    if value is None:
        return f"it has no time in {name!r}"
    return f"its {name!r} is {value!r:.60}, which is neither RFC 3339 nor a number since 1970"


def _micros(column: pa.Array) -> Integers:
    """`NO_TIME` for what is no time."""
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return _from_numbers(column)
    if pa.types.is_timestamp(kind) or pa.types.is_string(kind) or pa.types.is_large_string(kind):
        if (stamps := cast_iso(column)) is not None:
            return np.array(stamps.cast(pa.int64()).fill_null(NO_TIME))
        return np.array(list(map(_from_text, column.to_pylist())), np.int64)
    return np.full(len(column), NO_TIME)


def _from_numbers(column: pa.Array) -> Integers:
    numbers = column.fill_null(0).to_numpy()
    sizes = np.abs(numbers.astype(float))
    unit = np.searchsorted(_UNITS, sizes, "right")
    usable = (sizes < 2.0**63) & column.is_valid().to_numpy(zero_copy_only=False)
    scaled = np.where(usable, numbers, 0) * np.array([10**6, 1000, 1, 1])[unit]
    micros = (np.rint(scaled) if scaled.dtype.kind == "f" else scaled).astype(np.int64)
    return np.where(usable, np.where(unit == 3, micros // 1000, micros), NO_TIME)


def _from_text(text: str | None) -> int:
    try:
        # Eight digits are a date.
        if text and text.replace(".", "", 1).isdecimal() and len(text) > 8:
            return int(_from_numbers(pa.array([float(text) if "." in text else int(text)]))[0])
        return epoch_micros(dt.datetime.fromisoformat(text or ""))
    except (ValueError, OverflowError):
        return NO_TIME
