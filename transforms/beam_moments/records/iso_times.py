"""A column of ISO 8601 texts, as timestamps."""

from contextlib import suppress

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.sketches import kernel

_USUAL = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
_ZONE = r"(Z|[+-]\d\d:\d\d)"


def cast_iso(texts: pa.Array, unit: str = "us") -> pa.Array | None:
    """The timestamps, if every text is ISO 8601 and either all or none have a zone."""
    if unit == "us" and (stamps := cast_usual(texts)) is not None:
        return stamps
    for zone in ("UTC", None):
        with suppress(pa.ArrowInvalid):
            # Arrow is slow to fail on a whole array, so one value goes first.
            texts[:1].cast(pa.timestamp(unit, zone))
            return texts.cast(pa.timestamp(unit, zone))
    return None


def cast_usual(texts: pa.Array) -> pa.Array | None:
    """`cast_iso` in microseconds, if the kernel can do it."""
    if not kernel.MODULE or texts.type != pa.string() or texts.null_count or not len(texts):
        return None
    _, offsets, data = texts.buffers()
    offsets = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    for zone in ("UTC", None):
        micros = usual_times(np.frombuffer(data or b"", np.uint8), offsets, bool(zone))
        if micros is not None:
            return pa.array(micros).view(pa.timestamp("us", zone))
    return None


@kernel.compiled
def usual_times(
    data: npt.NDArray[np.uint8], offsets: npt.NDArray[np.int32], has_zone: bool
) -> npt.NDArray[np.int64] | None:
    """The microseconds of the texts between the offsets, if all are real times in a usual form."""
    texts = pa.StringArray.from_buffers(len(offsets) - 1, *map(pa.py_buffer, (offsets, data)))
    if pc.match_substring_regex(texts, f"{_USUAL}{_ZONE * has_zone}$").false_count:
        return None
    with suppress(pa.ArrowInvalid):
        return np.asarray(texts.cast(pa.timestamp("us", "UTC" if has_zone else None)).view("int64"))
    return None
