"""F_k from a sample of the stream (Alon, Matias and Szegedy), in a form that merges.

The textbook sample counts its item in one shard only, so merging estimates `Σ F_k(shard)`. Here a
sampled item carries `v_1 … v_2k`, unbiased estimates of `f … f**2k`. Merging multiplies them out by
the binomial theorem. To thin, each item draws a priority `v_1 / u`, the highest `capacity` stay,
and with `τ` the highest that does not, each divides its `v` by `min(1, v_1 / τ)`: priority sampling
(Duffield, Lund and Thorup). `Σ v_k` is unbiased for F_k under any split and merge tree, and
`Σ (v_k² - v_2k)` for its variance. The coins are fresh, so two runs differ slightly.

Guarantee: the normal interval, with its upper end raised for what the sample cannot show: that
one item lost `τ ln(2/δ)` of its count. Cost: a coin per distinct item of a batch.

Most items were only ever thinned, never added to afterwards. With `c` their count, they have
`v_j = max(c, τ) c**(j - 1)`, so `c` is all that is kept. Only the rest, `mixed`, need a vector.
"""

import dataclasses
import math
import struct
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from beam_moments.sketches import arrays, coins, wire
from beam_moments.sketches.columns import Positions
from beam_moments.sketches.counts import Counts
from beam_moments.sketches.estimate import Estimate, exactly
from beam_moments.sketches.frequency import FrequencyEstimator, Summary, power_sum
from beam_moments.sketches.hashing import Hashes
from beam_moments.sketches.limits import CountOverflowError, check_size, check_whole
from beam_moments.sketches.sizing import deviations

Reals = NDArray[np.float64]

MAX_ORDER = 10
DEFAULT_CAPACITY = 8192
# Vectors count in this unit, so that the 20th powers of both 1 and `_MAX_WEIGHT` fit a double.
_UNIT = 2.0**32
_MAX_WEIGHT = 2.0**80
_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True)
class AmsSample(FrequencyEstimator):
    k: int
    capacity: int

    KIND: ClassVar[int] = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        # The powers that an item carries grow with k, and a sample of one has infinite variance.
        self.normalise(
            k=check_whole("k", self.k, 1, MAX_ORDER),
            capacity=check_whole("capacity", self.capacity, 2),
        )
        check_size(self.max_summary_bytes(), f"capacity={self.capacity}", "choose a smaller one")

    @cached_property
    def table_limit(self) -> int:
        return self.capacity

    def from_table(self, counts: Sequence[int]) -> Estimate:
        return exactly(power_sum(counts, self.k), self.delta)

    def new_summary(self) -> "PowerSample":
        return PowerSample(self)

    def max_summary_bytes(self) -> int:
        return 2 * arrays.FIELD_BYTES + self.capacity * (16 + 16 * self.k)


class PowerSample(Summary):
    """Arrays are replaced, never changed in place."""

    def __init__(self, estimator: AmsSample) -> None:
        self._estimator = estimator
        self._threshold = 0.0
        self._hashes: Hashes = np.empty(0, np.uint64)
        # A count of 0 marks a mixed item. Each has a column of `_mixed`, in the same order.
        self._counts: Counts = np.empty(0, np.int64)
        self._mixed: Reals = np.empty((2 * estimator.k, 0))

    def absorb(self, hashes: Hashes, counts: Counts) -> None:
        table = PowerSample(self._estimator)
        table._hashes, table._counts = hashes, counts
        self._add(table)

    def merge(self, other: "PowerSample") -> None:
        if self._threshold == other._threshold and np.array_equal(self._hashes, other._hashes):
            # Only a copy has the same coins. Multiplying it out would square its errors.
            _check_weight(2 * max(self._threshold, _UNIT * self._mixed[0].max(initial=0)))
            self._counts = arrays.added(self._counts, self._counts)
            self._mixed = self._mixed * 2.0 ** np.arange(1, len(self._mixed) + 1)[:, None]
            self._threshold *= 2
        elif not len(self._hashes):
            self._threshold, self._hashes = other._threshold, other._hashes.copy()
            self._counts, self._mixed = other._counts.copy(), other._mixed.copy()
        else:
            self._add(other)

    def _weights(self) -> Reals:
        """Each item's `v_1`."""
        weights = np.maximum(self._counts, self._threshold)
        if self._mixed.size:
            weights[self._counts == 0] = self._mixed[0] * _UNIT
        return weights

    def _vectors(self, positions: Positions) -> Reals:
        """`v_1 … v_2k` of some items, one column each."""
        counts = self._counts[positions]
        vectors = np.empty((len(self._mixed), len(positions)))
        vectors[0] = np.maximum(counts, self._threshold) / _UNIT
        scaled = counts / _UNIT
        for power in range(1, len(vectors)):
            np.multiply(vectors[power - 1], scaled, out=vectors[power])
        if self._mixed.size:
            columns = np.cumsum(self._counts == 0) - 1
            mixed = np.flatnonzero(counts == 0)
            vectors[:, mixed] = self._mixed.take(columns[positions[mixed]], axis=1)
        return vectors

    def _add(self, other: "PowerSample") -> None:
        hashes, ours, theirs = arrays.union(self._hashes, other._hashes)
        weights = np.zeros(len(hashes))
        weights[ours] = self._weights()
        weights[theirs] += other._weights()
        threshold, kept = self._thin(weights, max(self._threshold, other._threshold))

        left, right = (_sources(places, kept, len(hashes)) for places in (ours, theirs))
        # An absent item's position, -1, finds the count that is appended here.
        a, b = np.append(self._counts, 0)[left], np.append(other._counts, 0)[right]
        both = (left >= 0) & (right >= 0)
        whole = (a >= max(self._threshold, 1)) & (b >= max(other._threshold, 1))
        counts = arrays.added(a, b)
        counts[both & ~whole] = 0

        mixed = np.flatnonzero(counts == 0)
        vectors = np.empty((len(self._mixed), len(mixed)))
        left, right, both = left[mixed], right[mixed], both[mixed]
        for sample, own, opposite in ((self, left, right), (other, right, left)):
            alone = np.flatnonzero(opposite < 0)
            vectors[:, alone] = sample._vectors(own[alone])
        vectors[:, both] = _of_sum(self._vectors(left[both]), other._vectors(right[both]))
        vectors *= np.maximum(1, threshold / _UNIT / vectors[0])
        self._threshold, self._hashes = threshold, hashes[kept]
        self._counts, self._mixed = counts, vectors

    def _thin(self, weights: Reals, threshold: float) -> tuple[float, Positions]:
        """The new threshold, and the items whose priority is above it."""
        priorities = weights / (1 - coins.generator().random(len(weights)))
        excess = len(weights) - self._estimator.capacity
        if excess > 0:
            threshold = max(threshold, float(np.partition(priorities, excess - 1)[excess - 1]))
        _check_weight(max(threshold, weights.max(initial=0)))
        return threshold, np.flatnonzero(priorities > threshold)

    def estimate(self) -> Estimate:
        return self.moment(self._estimator.k)

    def moment(self, order: int) -> Estimate:
        """Any whole moment up to the estimator's `k`."""
        delta, unit = self._estimator.delta, _UNIT**order
        counts = self._counts[self._counts > 0] / _UNIT
        weights = np.maximum(counts, self._threshold / _UNIT)
        powers = counts ** (order - 1)
        first, second, highest = self._mixed[[order - 1, 1, 2 * order - 1]]
        value = unit * float((weights * powers).sum() + first.sum())
        variance = (weights * (weights - counts) * powers**2).sum() + (first**2 - highest).sum()
        error = unit * math.sqrt(max(variance, 0))
        # A loss costs most if it is the heaviest item's. v_2 / v_1 is the count that was seen.
        seen = max(counts.max(initial=0), (second / self._mixed[0]).max(initial=0))
        heaviest, lost = _UNIT * float(seen), self._threshold * math.log(2 / delta)
        allowance = (heaviest + lost) ** order - heaviest**order
        reach = deviations(delta) * error + _ROUNDING * value
        lower, upper = max(value - reach, 0.0), value + reach + allowance
        return Estimate(value, lower, upper, 1 - delta, error, False)

    def write(self) -> bytes:
        sample = arrays.write_hashes(self._hashes) + arrays.write_integers(self._counts)
        return struct.pack("<d", self._threshold) + sample + self._mixed.tobytes()

    def read(self, reader: wire.Reader) -> None:
        (self._threshold,) = struct.unpack("<d", reader.take(8))
        self._hashes = arrays.read_hashes(reader, self._estimator.capacity)
        self._counts = arrays.read_integers(reader, len(self._hashes), least=0)
        powers, columns = len(self._mixed), int(np.count_nonzero(self._counts == 0))
        self._mixed = mixed = reader.array(np.float64, powers * columns).reshape(powers, columns)
        if not 1 <= self._threshold <= _MAX_WEIGHT:
            raise wire.damaged(f"its threshold is {self._threshold}")
        # In whole counts, 1 <= v_j <= v_1**j whatever was merged and thinned. NaN fails too.
        valid = ((mixed[0] >= 1 / _UNIT) & (mixed[0] <= _MAX_WEIGHT / _UNIT)).all()
        ceiling = mixed[0]
        for power in range(1, powers):
            if not valid:
                break
            ceiling = ceiling * mixed[0]
            row = mixed[power]
            valid = ((row >= _UNIT ** -(power + 1)) & (row <= 1.001 * ceiling)).all()
        if not valid:
            raise wire.damaged("it holds impossible powers of a count")


def _check_weight(weight: float) -> None:
    if weight > _MAX_WEIGHT:
        raise CountOverflowError(f"about {weight:.1e}")


def _sources(places: Positions, kept: Positions, size: int) -> Positions:
    """For each kept item of a union, its position in the side that has these places, or -1."""
    positions = np.full(size, -1)
    positions[places] = np.arange(len(places))
    return positions[kept]


def _of_sum(left: Reals, right: Reals) -> Reals:
    """The powers of a sum, by the binomial theorem. Row `j` is power `j + 1`."""
    powers = left + right
    for power in range(2, len(powers) + 1):
        for part in range(1, power):
            powers[power - 1] += math.comb(power, part) * left[part - 1] * right[power - part - 1]
    return powers
