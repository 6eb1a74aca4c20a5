"""The bounds of heavy hitters are not statistical: they must hold every time."""

from collections import Counter

import pytest

import beam_moments as bm
from tests.accuracy import streams
from tests.accuracy.subjects import merged


def broken_bounds(sketch, items, epsilon):
    """The items, of the commonest and the rarest, whose interval is wrong or too wide."""
    ranked = Counter(items.tolist()).most_common()
    broken = []
    for item, count in [*ranked[:100], *ranked[-20:], (-1, 0)]:
        _, lower, upper, *_ = sketch.frequency(item)
        if not lower <= count <= upper <= lower + epsilon * len(items):
            broken.append(item)
    return broken


@pytest.mark.parametrize("shape", streams.SHAPES)
@pytest.mark.parametrize(("shards", "disjoint"), streams.SPLITS)
def test_every_frequency_is_within_epsilon_of_the_length(shape, shards, disjoint):
    items = streams.stream(shape, 30_000)
    fn = bm.HeavyHittersFn(top=40, epsilon=0.025)
    sketch = merged(fn, streams.split(items, shards, disjoint), seed=disjoint)
    assert broken_bounds(sketch, items, 0.025) == []
    top = dict(sketch.estimate())
    assert all(sketch.frequency(item) == estimate for item, estimate in top.items())
    heavy = {item for item, n in Counter(items.tolist()).items() if n > 0.025 * len(items)}
    assert heavy <= top.keys()
