"""One answer for each order, from all the parts of a `Moments` summary.

An order's interval is what three things leave: its sample's interval, which gets half of `delta`;
the counters' bounds on the whole orders and the largest frequency, which share the other half and
so all hold together; and what is certain, such as F1. Where the counters would add nothing, as for
F0 or on very skewed data, the order's own part gets all of `delta`. A value is a mean of the
parts', weighted by their precision. Last, the values are made to agree: the less precise move.
"""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from beam_moments.sketches.estimate import Estimate
from beam_moments.sketches.estimators import ams_sample, cumulant, nested_answers
from beam_moments.sketches.estimators.frequency_sum import SumOverflowError, sampled_sum
from beam_moments.sketches.inputs.counts import total
from beam_moments.sketches.parts.agreement import Range, agreed, clipped, implied
from beam_moments.sketches.parts.sizing import deviations
from beam_moments.sketches.parts.spread import Spread

# A `Moments` summary's parts, by name.
Named = Mapping[str, Any]

# A sample is doubted once it is this many of the counters' standard errors away from them.
_DISAGREEMENT = 3
# An item that stands out of the counters is trusted like a moment that is known this closely.
_STANDING_OUT = 0.01


def part_of(order: float) -> str:
    """The name of the part that an order has to itself, or shares with others of its kind."""
    if order in (0, 1, 2, math.inf):
        return f"F{order}"
    return "ams" if order in range(3, ams_sample.MAX_ORDER + 1) else "sum"


def signed(parts: Named, orders: Sequence[float], delta: float) -> dict[float, Estimate]:
    """The answers if counts may have been negative: each is one linear part's."""
    found = {k: parts[f"F{k}"].estimate() for k in orders if f"F{k}" in parts}
    whole = [int(k) for k in orders if k not in found or (k == 2 and _beats_tug(parts, delta))]
    if whole:
        found |= _cumulants(parts, Spread(parts["plain"].counters), whole, delta, signed=True)
    if 1 in found and 2 in found:
        found[2] = clipped(found[2], abs(found[1].value), math.inf)
    return {order: found[order] for order in orders}


def unsigned(
    parts: Named, orders: Sequence[float], delta: float, least_items: int
) -> dict[float, Estimate]:
    """The answers for a stream of at least `least_items` items, with no negative count."""
    floors = parts["floors"].estimate() if "floors" in parts else {}
    certain: dict[float, Range] = {0: (least_items, math.inf)}
    if "F1" in parts or "plain" in parts:
        length = parts["F1"].estimate().value if "F1" in parts else total(parts["plain"].counters)
        certain[1] = (length, length)
    if "Finf" in parts:
        certain[math.inf] = parts["Finf"].estimate()[1:3]
    counted = _Counted(parts, orders, delta, certain) if "plain" in parts else None
    found, doubts = {}, {}
    for order in orders:
        alone = order in (0, 1) or (order == 2 and not _beats_tug(parts, delta))
        estimate = counted.answer(order) if counted and not alone else _own(parts, order, delta)
        own = estimate
        if not estimate.exact:
            least, most = implied(order, certain)
            estimate = clipped(estimate, max(least, min(floors.get(order, 0), most)), most)
        if estimate.value == math.inf:
            raise SumOverflowError(f"the moment of order {order}")
        found[order] = estimate._replace(confidence=1 - delta)
        # An interval that has missed is cut down to little, which is no reason to trust it.
        doubts[order] = _doubt(order, own if alone else estimate)
    if counted and counted.heaviest and math.inf in doubts:
        doubts[math.inf] = min(doubts[math.inf], _STANDING_OUT)
    return agreed({order: found[order] for order in sorted(orders, key=doubts.__getitem__)})


def _cumulants(
    parts: Named, spread: Spread, orders: Sequence[int], delta: float, signed: bool
) -> dict[float, Estimate]:
    if "levels" not in parts:
        return cumulant.moments(spread, orders, delta)
    levels = parts["levels"].below(parts["plain"].counters)
    return nested_answers.moments(levels, spread, orders, delta, signed)


def _own(parts: Named, order: float, delta: float) -> Estimate:
    """The answer of the order's own part. Only the samples can be given another `delta`."""
    name = part_of(order)
    if name == "sum":
        sample = copy.copy(parts[name])
        sample.delta = delta
        return sampled_sum(sample, lambda f: f**order, f"the moment of order {order}")
    own: Estimate = parts[name].moment(order)(delta) if name == "ams" else parts[name].estimate()
    return own


def _beats_tug(parts: Named, delta: float) -> bool:
    """Whether the counters bound F2 better than tug of war. It depends on the sizes alone."""
    if "plain" not in parts:
        return False
    width = len(parts["plain"].counters)
    reach = deviations(delta / 32) * math.sqrt(2 / width)
    return bool(delta * width >= 1024 and reach < parts["F2"].estimator.error)


def _doubt(order: float, estimate: Estimate) -> float:
    """The relative width of an interval, for each unit of its order. Exact answers have least."""
    if estimate.exact:
        return -1
    return (1 - estimate.lower / estimate.upper) / (order if 1 < order < math.inf else 1)


class _Counted:
    """The answers of a summary that has both its samples and its counters."""

    def __init__(
        self, parts: Named, orders: Sequence[float], delta: float, certain: Mapping[float, Range]
    ) -> None:
        self._parts, self._delta = parts, delta
        self._sampled = functools.cache(lambda order: parts["ams"].moment(order))
        spread = Spread(parts["plain"].counters)
        highest = max(4 if order == math.inf else math.ceil(order) for order in orders)
        whole = range(2, min(highest, cumulant.MAX_ORDER) + 1)
        # The whole orders have little to gain from the largest frequency.
        needs_heaviest = any(order not in range(cumulant.MAX_ORDER + 1) for order in orders)
        share = delta / 2 / (len(whole) + needs_heaviest)
        self._cumulants = _cumulants(parts, spread, whole, share, signed=False)
        self._known = {**certain, **{k: found[1:3] for k, found in self._cumulants.items()}}
        self.heaviest = None
        if needs_heaviest:
            self.heaviest = spread.heaviest()
            self._noise = math.sqrt(max(self._cumulants[2].value, 0) / spread.width)
            least, most = spread.heaviest_between(share)
            low, high = certain.get(math.inf, (1, math.inf))
            self._known[math.inf] = (min(max(least, low), high), max(min(most, high), low))

    def answer(self, order: float) -> Estimate:
        estimate, (least, most) = (
            self._estimate(order, self._delta / 2),
            implied(order, self._known),
        )
        if estimate.upper - estimate.lower < (most - least) / 2 and order < math.inf:
            return self._estimate(order, self._delta)
        if least <= estimate.upper and estimate.lower <= most and least <= most:
            return clipped(estimate, least, most)
        # One of the two has missed, and nothing says which.
        lower, upper = min(estimate.lower, least), max(estimate.upper, most)
        return estimate._replace(lower=lower, upper=upper)

    def _estimate(self, order: float, delta: float) -> Estimate:
        if order == math.inf:
            return self._largest()
        if order not in self._cumulants:
            return _own(self._parts, order, delta)
        return self._blended(order, delta) if "ams" in self._parts else self._cumulants[order]

    def _blended(self, order: float, delta: float) -> Estimate:
        """The sample's interval, around a mean of both values.

        A sample's standard error leaves out the items that it missed altogether. The counters see
        those, so their disagreement counts as the sample's error, up to what one such item adds.
        """
        sample: Estimate = self._sampled(order)(delta)
        counted = self._cumulants[order]
        gap, error = counted.value - sample.value, counted.standard_error
        unexplained = math.sqrt(max(gap**2 - (_DISAGREEMENT * error) ** 2, 0))
        missed = min(unexplained, self._parts["ams"].most_lost(self._delta) ** order)
        doubt = math.hypot(sample.standard_error, missed)
        both = math.hypot(doubt, error)
        if not both:
            return sample
        value = min(max(sample.value + gap * (doubt / both) ** 2, sample.lower), sample.upper)
        return sample._replace(value=value, standard_error=doubt / both * error)

    def _largest(self) -> Estimate:
        """F∞: the largest count that Misra-Gries saw, unless the counters show a larger item."""
        seen: Estimate = self._parts["Finf"].estimate()
        noise = _DISAGREEMENT * self._noise
        if self.heaviest and seen.value + noise < self.heaviest <= seen.upper + noise:
            return seen._replace(value=min(self.heaviest, seen.upper), standard_error=self._noise)
        # On flat data nothing stands out, but the moments still say how large the items are.
        values = {k: (found.value, found.value) for k, found in self._cumulants.items() if k <= 3}
        likely = math.floor(implied(math.inf, {**values, 1: self._known[1]})[0])
        most = min(seen.upper, self._known[math.inf][1])
        error = (most - seen.value) / math.sqrt(3)
        return seen._replace(value=max(seen.value, min(likely, most)), standard_error=error)
