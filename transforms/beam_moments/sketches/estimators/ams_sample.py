"""F_k from a sample of the stream (Alon, Matias and Szegedy), in a form that merges.

The textbook sample counts its item in one part only, so merging estimates `Σ F_k(part)`. Here a
sampled item carries `v_1 … v_2k`, unbiased estimates of `f … f**2k`. Merging multiplies them out by
the binomial theorem. To thin, each item draws a priority `v_1 / u`, the highest `capacity` stay,
and with `τ` the highest that does not, each divides its `v` by `min(1, v_1 / τ)`: priority sampling
(Duffield, Lund and Thorup). `Σ v_k` is unbiased for F_k under any split and merge tree, and
`Σ (v_k² - v_2k)` for its variance. The coins are fresh, so two runs differ slightly.

Guarantee: the normal interval, with its upper end raised for what the sample cannot show: that
one item lost `τ ln(2/δ)` of its count. Cost: a coin per distinct item of a batch.

Every thinning adds variance, so samples that are merged wait, and up to 16 are thinned together.
"""

import dataclasses
import math
import struct
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from beam_moments.sketches.codec import wire
from beam_moments.sketches.estimate import Estimate, exactly
from beam_moments.sketches.inputs.counts import Counts
from beam_moments.sketches.inputs.hashing import Hashes
from beam_moments.sketches.limits import check_size, check_whole
from beam_moments.sketches.parts import arrays
from beam_moments.sketches.parts.frequency import FrequencyEstimator, Summary, power_sum
from beam_moments.sketches.parts.power_sample import (
    MAX_WEIGHT,
    UNIT,
    PowerSample,
    combined,
    read_rounded,
    write_rounded,
)
from beam_moments.sketches.parts.sizing import deviations

MAX_ORDER = 10
DEFAULT_CAPACITY = 8192
_THINNED_TOGETHER = 16
# Counts this large do not wait, so that an overflow is raised by the merge that causes it.
_HUGE_COUNT = 2**58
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

    def new_summary(self) -> "Samples":
        return Samples(self)

    def max_summary_bytes(self) -> int:
        return 2 * arrays.FIELD_BYTES + self.capacity * (16 + 16 * self.k)


class Samples(Summary):
    def __init__(self, estimator: AmsSample) -> None:
        self._estimator = estimator
        self._samples: list[PowerSample] = []
        # Whether light items are rounded, to take a third of the bytes. Never in kind 3 itself.
        self.rounds = False
        self._rounded: PowerSample | None = None

    def absorb(self, hashes: Hashes, counts: Counts) -> None:
        table = PowerSample(0.0, hashes.copy(), counts.copy(), np.empty((2 * self._estimator.k, 0)))
        # A short table may join samples that are waiting anyway. It starts no wait of its own.
        wait = len(self._samples) > 1 and len(hashes) <= 2 * self._estimator.capacity
        self._hold([*self._samples, table], wait)

    def merge(self, other: "Samples") -> None:
        samples = list(self._samples)
        for sample in other._samples:
            for index, held in enumerate(samples):
                if sample.is_copy_of(held):
                    # Multiplying out a sample with its copy would square its errors.
                    samples[index] = held.doubled()
                    break
            else:
                samples.append(sample)
        self._hold(samples, wait=True)

    def _hold(self, samples: list[PowerSample], wait: bool) -> None:
        wait = wait and len(samples) < _THINNED_TOGETHER
        wait = wait and all(sample.counts.max(initial=0) < _HUGE_COUNT for sample in samples)
        alone = len(samples) == 1 and samples[0].threshold > 0
        self._samples = samples if wait or alone else [combined(samples, self._estimator.capacity)]

    def _sample(self) -> PowerSample:
        self._hold(self._samples, wait=False)
        if self.rounds and self._samples[0] is not self._rounded:
            self._rounded = self._samples[0].rounded()
            self._samples = [self._rounded]
        return self._samples[0]

    def estimate(self) -> Estimate:
        return self.moment(self._estimator.k)(self._estimator.delta)

    def most_lost(self, delta: float) -> float:
        """The most of one item's count that the sample may have missed."""
        return self._sample().threshold * math.log(2 / delta)

    def moment(self, order: int) -> Callable[[float], Estimate]:
        """Any whole moment up to the estimator's `k`, at whichever `delta` is then asked for."""
        threshold, _, all_counts, mixed = self._sample()
        unit = UNIT**order
        counts = all_counts[all_counts > 0] / UNIT
        weights = np.maximum(counts, threshold / UNIT)
        powers = counts ** (order - 1)
        terms, squares = mixed[order - 1], mixed[2 * order - 1]
        value = unit * float((weights * powers).sum() + terms.sum())
        variance = (weights * (weights - counts) * powers**2).sum() + (terms**2 - squares).sum()
        error = unit * math.sqrt(max(variance, 0))
        # A loss costs most if it is the heaviest item's. v_2 / v_1 is the count that was seen.
        seen = max(counts.max(initial=0), (mixed[1] / mixed[0]).max(initial=0))
        heaviest = UNIT * float(seen)

        def at(delta: float) -> Estimate:
            allowance = (heaviest + self.most_lost(delta)) ** order - heaviest**order
            reach = deviations(delta) * error + _ROUNDING * value
            lower, upper = max(value - reach, 0.0), value + reach + allowance
            return Estimate(value, lower, upper, 1 - delta, error, False)

        return at

    def write(self) -> bytes:
        threshold, hashes, counts, mixed = self._sample()
        items = arrays.write_hashes(hashes) + arrays.write_integers(counts)
        vectors = write_rounded(mixed) if self.rounds else mixed.tobytes()
        return struct.pack("<d", threshold) + items + vectors

    def read(self, reader: wire.Reader) -> None:
        (threshold,) = struct.unpack("<d", reader.take(8))
        if not 1 <= threshold <= MAX_WEIGHT:
            raise wire.damaged(f"its threshold is {threshold}")
        hashes = arrays.read_hashes(reader, self._estimator.capacity)
        counts = arrays.read_integers(reader, len(hashes), least=0)
        powers, columns = 2 * self._estimator.k, int(np.count_nonzero(counts == 0))
        if self.rounds:
            mixed = read_rounded(reader, powers, columns)
        else:
            mixed = reader.array(np.float64, powers * columns).reshape(powers, columns)
        # Counts are whole, so 1 <= v_j <= v_1**j whatever was merged and thinned. NaN fails too.
        ceiling = np.full(columns, MAX_WEIGHT / UNIT)
        for power, row in enumerate(mixed, 1):
            if not ((row >= UNIT**-power) & (row <= 1.001 * ceiling)).all():
                raise wire.damaged("it holds impossible powers of a count")
            ceiling = mixed[0] * (row if power == 1 else ceiling)
        self._samples = [PowerSample(threshold, hashes, counts, mixed)]
        self._rounded = self._samples[0] if self.rounds else None
