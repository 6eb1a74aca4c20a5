"""The two kinds of array that summaries hold: rising hashes, and 64-bit integers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.sketches.codec import wire
from beam_moments.sketches.inputs.columns import Positions
from beam_moments.sketches.inputs.counts import Counts, checked
from beam_moments.sketches.inputs.hashing import Hashes
from beam_moments.sketches.kernel import compiled

_WIDTHS: dict[int, type[np.signedinteger]] = {1: np.int8, 2: np.int16, 4: np.int32, 8: np.int64}
# The most that a length, a total or the width of a run of integers adds to a payload.
FIELD_BYTES = 10


def union(*runs: Hashes) -> tuple[Hashes, list[Positions]]:
    """The rising union of rising arrays, and where in it the elements of each are."""
    return union_of_two(*runs) if len(runs) == 2 else _union(*runs)


@compiled
def union_of_two(left: Hashes, right: Hashes) -> tuple[Hashes, list[Positions]]:
    return _union(left, right)


def _union(*runs: Hashes) -> tuple[Hashes, list[Positions]]:
    joined = np.concatenate(runs)
    if len(joined) == max(map(len, runs)):
        return joined, [np.arange(len(run)) for run in runs]
    # The stable sort finds the runs, and only merges them.
    order = np.argsort(joined, kind="stable")
    joined = joined.take(order)
    first = np.ones(len(joined), bool)
    np.not_equal(joined[1:], joined[:-1], out=first[1:])
    places = np.empty(len(joined), np.intp)
    places[order] = np.cumsum(first) - 1
    return joined.compress(first), np.split(places, np.cumsum([len(run) for run in runs[:-1]]))


def write_hashes(hashes: Hashes) -> bytes:
    return wire.varint(len(hashes)) + hashes.tobytes()


def read_hashes(reader: wire.Reader, capacity: int) -> Hashes:
    size = reader.varint()
    if size > capacity:
        raise wire.damaged(f"it holds {size} items, above its capacity of {capacity}")
    hashes = reader.array(np.uint64, size)
    if (hashes[1:] <= hashes[:-1]).any():
        raise wire.damaged("its hashes are not in rising order")
    return hashes


def magnitude(integers: Counts) -> int:
    """The largest absolute value."""
    return max(int(integers.max(initial=0)), -int(integers.min(initial=0)))


def histogram(integers: NDArray[Any]) -> tuple[NDArray[Any], Counts]:
    """The distinct values of an array that is not empty, rising, and the times of each."""
    least, most = int(integers.min()), int(integers.max())
    if least == most:
        return np.array([least]), np.array([len(integers)])
    # NumPy sorts 32 bits in vectors, sooner than it counts many that are equal.
    if integers.itemsize == 4 or most - least > len(integers):
        return np.unique(integers, return_counts=True)
    times = np.bincount(integers - least)
    values = np.flatnonzero(times)
    return values + least, times[values]


def added(left: Counts, right: Counts) -> Counts:
    """The sum of two arrays, as a new one, or `CountOverflowError`."""
    if magnitude(left) + magnitude(right) < 2**63:
        return left + right
    return checked(left.astype(object) + right.astype(object))


def write_integers(integers: Counts) -> bytes:
    """Integers at the width that takes least room. Those too large for it follow in full."""
    if magnitude(integers) < 2**7:
        return b"\1" + integers.astype(np.int8).tobytes()
    sizes = np.abs(integers)
    width, cost, large = 8, 8 * len(integers) + 1, np.empty(0, np.intp)
    for narrower in (1, 2, 4):
        if narrower * len(integers) < cost:
            escapes = sizes >= 1 << 8 * narrower - 1
            total = narrower * len(sizes) + 8 * int(np.count_nonzero(escapes))
            if total < cost:
                width, cost, large = narrower, total, np.flatnonzero(escapes)
    narrow = integers.astype(_WIDTHS[width])
    narrow[large] = -1 << 8 * width - 1
    return bytes([width]) + narrow.tobytes() + integers[large].astype(np.int64).tobytes()


def read_narrow(reader: wire.Reader, size: int) -> NDArray[Any]:
    """What `write_integers` wrote, in a type that may be no wider than they need."""
    width = reader.byte()
    if width not in _WIDTHS:
        raise wire.damaged(f"{width} is not the width of an integer")
    narrow = reader.array(_WIDTHS[width], size)
    large = np.flatnonzero(narrow == -1 << 8 * width - 1)
    if not len(large):
        return narrow
    values = reader.array(np.int64, len(large))
    integers = narrow.astype(np.int32 if width < 8 and magnitude(values) < 2**31 else np.int64)
    integers[large] = values
    return integers


def read_integers(reader: wire.Reader, size: int, least: int = 1 - 2**63) -> Counts:
    integers = read_narrow(reader, size)
    if size and int(integers.min()) < least:
        raise wire.damaged(f"it holds a count of {integers.min()}")
    return integers.astype(np.int64, copy=False)
